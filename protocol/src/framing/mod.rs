//! Datagrams in a stream of bytes. A reader may start anywhere, and finds its place again after damage.

pub mod kiss;
pub mod ts;

/// After so many bytes without a datagram, the other framing is tried again too.
const PATIENCE_LEN: usize = 64 << 10;

/// Whether it could be ours. A stream may carry others' frames too, and noise.
fn is_datagram(bytes: &[u8]) -> bool {
    crate::packet::kind_of(bytes) != Err(crate::packet::BadPacket::Magic)
}

/// Reads either framing.
#[derive(Default)]
pub struct Reader {
    kiss: kiss::Reader,
    ts: ts::Reader,
    /// For how many more bytes each is left out.
    resting: [usize; 2],
}

impl Reader {
    /// With a `pid`, a transport stream's others are passed over.
    pub fn new(pid: Option<ts::Pid>) -> Reader {
        Reader {
            ts: ts::Reader::new(pid),
            ..Reader::default()
        }
    }

    /// Takes the next bytes, and gives `take` each datagram that they complete.
    pub fn feed(&mut self, bytes: &[u8], mut take: impl FnMut(&[u8])) {
        let [kiss_rest, ts_rest] = &mut self.resting;
        if *ts_rest == 0 {
            self.ts.feed(bytes, |datagram| {
                *kiss_rest = PATIENCE_LEN + bytes.len();
                take(datagram);
            });
        }
        if *kiss_rest == 0 {
            self.kiss.feed(bytes, |datagram| {
                *ts_rest = PATIENCE_LEN + bytes.len();
                take(datagram);
            });
        }
        self.resting = self.resting.map(|rest| rest.saturating_sub(bytes.len()));
    }
}
