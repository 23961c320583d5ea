//! The settings of a serial line.

use std::fs::File;
use std::io;
use std::str::FromStr;

use nix::sys::termios::{self, BaudRate, ControlFlags, InputFlags, SetArg};

const SPEEDS: [(u32, BaudRate); 25] = [
    (110, BaudRate::B110),
    (150, BaudRate::B150),
    (300, BaudRate::B300),
    (600, BaudRate::B600),
    (1200, BaudRate::B1200),
    (1800, BaudRate::B1800),
    (2400, BaudRate::B2400),
    (4800, BaudRate::B4800),
    (9600, BaudRate::B9600),
    (19_200, BaudRate::B19200),
    (38_400, BaudRate::B38400),
    (57_600, BaudRate::B57600),
    (115_200, BaudRate::B115200),
    (230_400, BaudRate::B230400),
    (460_800, BaudRate::B460800),
    (500_000, BaudRate::B500000),
    (576_000, BaudRate::B576000),
    (921_600, BaudRate::B921600),
    (1_000_000, BaudRate::B1000000),
    (1_152_000, BaudRate::B1152000),
    (1_500_000, BaudRate::B1500000),
    (2_000_000, BaudRate::B2000000),
    (2_500_000, BaudRate::B2500000),
    (3_000_000, BaudRate::B3000000),
    (4_000_000, BaudRate::B4000000),
];

/// One of the standard speeds of a serial line.
#[derive(Clone, Copy, Debug)]
pub struct Baud(BaudRate);

impl FromStr for Baud {
    type Err = String;

    fn from_str(text: &str) -> Result<Baud, String> {
        for (number, speed) in SPEEDS {
            if text.trim().parse() == Ok(number) {
                return Ok(Baud(speed));
            }
        }
        let numbers = SPEEDS.map(|(number, _)| number.to_string());
        Err(format!("write one of {}", numbers.join(", ")))
    }
}

/// Makes the line pass every byte as it is. Without `baud`, the line keeps its speed.
pub(super) fn configure(line: &File, baud: Option<Baud>) -> io::Result<()> {
    if termios::tcgetsid(line).is_ok() {
        return Err(io::Error::other(
            "it is this terminal; give a file, a pipe or a serial device",
        ));
    }
    let mut settings = termios::tcgetattr(line)?;
    termios::cfmakeraw(&mut settings);
    settings.control_flags |= ControlFlags::CLOCAL | ControlFlags::CREAD;
    settings.input_flags -= InputFlags::IXOFF;
    if let Some(Baud(speed)) = baud {
        termios::cfsetspeed(&mut settings, speed)?;
    }
    termios::tcsetattr(line, SetArg::TCSANOW, &settings)?;
    // A driver that lacks the speed picks another one, and still reports success.
    let wanted = settings.control_flags & ControlFlags::CBAUD;
    let taken = termios::tcgetattr(line)?.control_flags & ControlFlags::CBAUD;
    if baud.is_some() && taken != wanted {
        return Err(io::Error::other("the device cannot run at this --baud"));
    }
    Ok(())
}
