//! Runs a program under `ptrace`, and stops it at every system call that could change a disk.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use nix::libc;
use nix::sys::ptrace::{self, Options};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// Calls that change no file. Passing over them only saves time.
const HARMLESS: [libc::c_long; 13] = [
    libc::SYS_close,
    libc::SYS_fcntl,
    libc::SYS_futex,
    libc::SYS_getdents64,
    libc::SYS_lseek,
    libc::SYS_mprotect,
    libc::SYS_munmap,
    libc::SYS_pread64,
    libc::SYS_read,
    libc::SYS_rt_sigaction,
    libc::SYS_rt_sigprocmask,
    libc::SYS_sched_yield,
    libc::SYS_statx,
];

/// A system call that the program is about to make, or has just made.
pub(super) enum Call {
    /// `fsync` or `fdatasync`, with a path in `/proc` that leads to its file or folder.
    Sync(PathBuf),
    /// `syncfs`, with a path in `/proc` that leads to something on that file system.
    SyncFileSystem(PathBuf),
    Other,
}

/// Gives the program's exit code.
pub(super) fn run(program: &Command, mut on_call: impl FnMut(Call)) -> i32 {
    let process = start_stopped(program);
    let options =
        Options::PTRACE_O_TRACESYSGOOD | Options::PTRACE_O_TRACECLONE | Options::PTRACE_O_EXITKILL;
    ptrace::seize(process, options).expect("this test needs ptrace");
    kill(process, Signal::SIGCONT).unwrap();
    loop {
        // The second flag leaves alone the children of tests that run beside this one.
        let flags = WaitPidFlag::__WALL | WaitPidFlag::__WNOTHREAD;
        let thread = match waitpid(None, Some(flags)).unwrap() {
            WaitStatus::Exited(thread, code) if thread == process => return code,
            WaitStatus::Exited(..) => continue,
            WaitStatus::PtraceSyscall(thread) => {
                if let Some(call) = call_of(thread) {
                    on_call(call);
                }
                thread
            }
            WaitStatus::PtraceEvent(thread, ..) => thread,
            WaitStatus::Stopped(thread, Signal::SIGCONT) => thread,
            other => panic!("the program ended with {other:?}"),
        };
        // A thread is gone by now if another has ended the process.
        let _ = ptrace::syscall(thread, None);
    }
}

/// A shell stops itself before it becomes the program, so that no call is missed.
#[expect(clippy::zombie_processes, reason = "`run` waits for it by its id")]
fn start_stopped(program: &Command) -> Pid {
    let variables = program
        .get_envs()
        .filter_map(|(name, value)| Some((name, value?)));
    let child = Command::new("/bin/sh")
        .args(["-c", "kill -STOP $$; exec \"$@\"", "sh"])
        .arg(program.get_program())
        .args(program.get_args())
        .env_clear()
        .envs(variables)
        .current_dir(program.get_current_dir().unwrap())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let process = Pid::from_raw(child.id() as i32);
    waitpid(process, Some(WaitPidFlag::WUNTRACED)).unwrap();
    process
}

fn call_of(thread: Pid) -> Option<Call> {
    // The call's number, then its arguments in hexadecimal.
    let line = fs::read_to_string(format!("/proc/{thread}/syscall")).ok()?;
    let mut fields = line.split(' ');
    let number = fields.next()?.parse().ok()?;
    let first = u64::from_str_radix(fields.next()?.strip_prefix("0x")?, 16).ok()?;
    let descriptor = PathBuf::from(format!("/proc/{thread}/fd/{first}"));
    match number {
        libc::SYS_fsync | libc::SYS_fdatasync => Some(Call::Sync(descriptor)),
        libc::SYS_syncfs => Some(Call::SyncFileSystem(descriptor)),
        _ if HARMLESS.contains(&number) => None,
        _ => Some(Call::Other),
    }
}
