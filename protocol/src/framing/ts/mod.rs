//! UDP over IPv4 in MPE sections (ETSI EN 301 192), in an MPEG transport stream (ISO/IEC 13818-1).

mod read;
mod write;

use std::fmt;
use std::str::FromStr;

pub(super) use read::Reader;
pub use write::Writer;

const PAYLOAD_LEN: usize = 184;
const SYNC: u8 = 0x47;
const NULL_PID: u16 = 0x1fff;
/// In a packet's second byte: a section starts here, and the payload's first byte says where.
const UNIT_START: u8 = 0x40;
const STUFFING: u8 = 0xff;
const MPE_TABLE: u8 = 0x3e;
/// A table's number and the length of the rest.
const SECTION_START_LEN: usize = 3;
const MPE_HEADER_LEN: usize = 12;
const UDP: u8 = 17;
const CRC: crc::Crc<u32, crc::Table<16>> =
    crc::Crc::<u32, crc::Table<16>>::new(&crc::CRC_32_MPEG_2);

/// The length of a transport packet.
pub const PACKET_LEN: usize = 188;
/// The longest IP packet that a section holds.
pub const MAX_MTU: u16 = 4080;
/// The most that an IP packet grows by: its section's header and CRC, a pointer, and stuffing.
pub const OVERHEAD: u16 = 20;

/// The number of one stream within a multiplex.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Pid(u16);

impl FromStr for Pid {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Pid, Self::Err> {
        let hex = text.strip_prefix("0x").or(text.strip_prefix("0X"));
        let number = hex.map_or_else(|| text.parse(), |digits| u16::from_str_radix(digits, 16));
        let number = number.ok().filter(|number| (0x20..0x1fff).contains(number));
        number
            .map(Pid)
            .ok_or("write a number from 32 to 8190, or from 0x20 to 0x1ffe")
    }
}

impl fmt::Display for Pid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#x}", self.0)
    }
}
