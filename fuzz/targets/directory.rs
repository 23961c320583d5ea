//! Correctly signed directories with any content, under any policy, with requests and airings.
//!
//! The input is a policy and a cache size, then a file shard, a page shard and a program, each
//! after its length in one byte. Twice that makes an update.
#![no_main]

use bdisk_client::{Decoded, Receiver, ReceiverSettings, SymbolStore};
use bdisk_protocol::directory::{Directory, Root, Version};
use bdisk_protocol::fountain::Shape;
use bdisk_protocol::packet::{Header, Kind, ObjectKey};
use bdisk_protocol::{AirTime, ObjectId, PageNo, SitePath};
use bdisk_strategy::policy::PolicyKind;
use ed25519_dalek::{Signer, SigningKey};

struct NoSymbols;

impl SymbolStore for NoSymbols {
    type Symbol<'a> = ();

    fn add<'a>(&mut self, _: ObjectKey, _: impl ExactSizeIterator<Item = Self::Symbol<'a>>) -> u32 {
        0
    }

    fn spill(&mut self, _: ObjectKey) -> bool {
        false
    }

    fn discard(&mut self, _: ObjectKey) {}
}

fn give(receiver: &mut Receiver<NoSymbols>, kind: Kind, bytes: Vec<u8>) {
    let object = ObjectKey { kind, tag: ObjectId::of(&bytes).tag(), shape: Shape::new(1, 1).unwrap() };
    receiver.handle_decoded(object, Decoded::Directory(bytes));
}

fn root(version: u8, shards: &[Vec<u8>]) -> Vec<u8> {
    let mut fields = vec![version, 0, 2, 9];
    for shard in shards {
        fields.push(1);
        fields.extend(blake3::hash(shard).as_bytes());
        fields.push(shard.len().min(250) as u8);
    }
    let key = SigningKey::from_bytes(&[1; 32]);
    let signature = key.sign(&[b"bdisk root 1\0", &fields[..]].concat());
    [&[1], &key.verifying_key().to_bytes()[..], &signature.to_bytes(), &fields].concat()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let _ = Root::verify(data.to_vec());
    let [policy, cache_size, ref data @ ..] = *data else { return };
    let policy = PolicyKind::ALL[usize::from(policy) % PolicyKind::ALL.len()];
    let settings = ReceiverSettings { policy, cache_size: cache_size.into(), spool_size: 1 << 20 };
    let mut receiver = Receiver::new(settings, &[], NoSymbols);
    let mut rest = data;
    let bodies = std::iter::from_fn(|| rest.split_off_first().and_then(|&len| rest.split_off(..usize::from(len))));
    let shards: Vec<Vec<u8>> = bodies.take(6).map(|body| [&[1, 0, 0, 0, 0, body.len() as u8], body].concat()).collect();
    let mut open = Vec::new();
    for (version, shards) in (1..).zip(shards.chunks_exact(3)) {
        let root = root(version, shards);
        let mut directory = Directory::new(Root::verify(root.clone()).unwrap());
        open.push(receiver.handle_request(SitePath::new("a").unwrap()));
        give(&mut receiver, Kind::Root, root);
        for shard in shards {
            let _ = directory.add_shard(shard);
            give(&mut receiver, Kind::Shard, shard.clone());
        }
        for step in 0..12 {
            let (key, version) = (directory.root().key(), Version(version.into()));
            let position = AirTime(40 * u64::from(step));
            receiver.handle_beacon(Header { channel: key.channel(), sequence: step, edition: version.edition(), position }, key, version);
            directory.page(PageNo(step % 4)).into_iter().for_each(|page| receiver.handle_stored(page, true));
            open.push(receiver.handle_request(SitePath::new(["a", "b"][step as usize % 2]).unwrap()));
            if step % 3 > 0 {
                receiver.close_request(open.remove(0));
            }
            while receiver.poll_event().is_some() {}
        }
    }
    open.into_iter().for_each(|id| receiver.close_request(id));
});
