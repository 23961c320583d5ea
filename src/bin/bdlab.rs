//! The lab.

fn main() -> std::process::ExitCode {
    bdisk_lab::main()
}
