//! KISS, as radio modems take it: `C0 00 datagram C0`, with `C0` inside as `DB DC` and `DB` as `DB DD`.

const END: u8 = 0xc0;
const ESCAPE: u8 = 0xdb;
const ESCAPED_END: u8 = 0xdc;
const ESCAPED_ESCAPE: u8 = 0xdd;
/// The low bits of a frame's first byte. The high ones name a modem's port.
const COMMAND_BITS: u8 = 0x0f;
const DATA: u8 = 0;
const LONGEST_FRAME: usize = u16::MAX as usize;

/// Appends a frame to `out`.
pub fn write(out: &mut Vec<u8>, mut datagram: &[u8]) {
    out.extend([END, DATA]);
    while let Some(at) = memchr::memchr2(END, ESCAPE, datagram) {
        out.extend_from_slice(&datagram[..at]);
        out.extend([
            ESCAPE,
            if datagram[at] == END {
                ESCAPED_END
            } else {
                ESCAPED_ESCAPE
            },
        ]);
        datagram = &datagram[at + 1..];
    }
    out.extend_from_slice(datagram);
    out.push(END);
}

#[derive(Default)]
pub(crate) struct Reader {
    frame: Vec<u8>,
    is_escaped: bool,
}

impl Reader {
    pub(crate) fn feed(&mut self, mut bytes: &[u8], mut take: impl FnMut(&[u8])) {
        while let Some((&first, rest)) = bytes.split_first() {
            let plain: &[u8];
            match (
                first,
                std::mem::replace(&mut self.is_escaped, first == ESCAPE),
            ) {
                (END, _) => {
                    if let Some((command, datagram)) = self.frame.split_first()
                        && command & COMMAND_BITS == DATA
                        && self.frame.len() <= LONGEST_FRAME
                        && super::is_datagram(datagram)
                    {
                        take(datagram);
                    }
                    self.frame.clear();
                    (bytes, plain) = (rest, &[]);
                }
                (ESCAPE, _) => (bytes, plain) = (rest, &[]),
                (ESCAPED_END, true) => (bytes, plain) = (rest, &[END]),
                (ESCAPED_ESCAPE, true) => (bytes, plain) = (rest, &[ESCAPE]),
                _ => {
                    (plain, bytes) =
                        bytes.split_at(memchr::memchr2(END, ESCAPE, bytes).unwrap_or(bytes.len()))
                }
            }
            self.frame
                .extend_from_slice(&plain[..plain.len().min(LONGEST_FRAME + 1 - self.frame.len())]);
        }
    }
}
