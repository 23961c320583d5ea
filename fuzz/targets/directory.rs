//! Correctly signed directories with any content, under any policy, with requests and airings.
//!
//! The input is a policy and a cache size, then a file shard, a page shard and a program, each
//! after its length in one byte. Twice that makes an update.
#![no_main]

use bdisk_client::{Desk, DeskSettings};
use bdisk_protocol::directory::{Directory, Root, Version};
use bdisk_protocol::packet::Kind;
use bdisk_protocol::{AirTime, PageNo, SitePath};
use bdisk_strategy::policy::PolicyKind;
use ed25519_dalek::{Signer, SigningKey};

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
    let mut desk = Desk::new(DeskSettings { policy, cache_size: cache_size.into(), spool_size: 1 << 20 });
    let mut rest = data;
    let bodies = std::iter::from_fn(|| rest.split_off_first().and_then(|&len| rest.split_off(..usize::from(len))));
    let shards: Vec<Vec<u8>> = bodies.take(6).map(|body| [&[1, 0, 0, 0, 0, body.len() as u8], body].concat()).collect();
    let mut tickets = Vec::new();
    for (version, shards) in (1..).zip(shards.chunks_exact(3)) {
        let root = root(version, shards);
        let mut directory = Directory::new(Root::verify(root.clone()).unwrap());
        tickets.push(desk.request(SitePath::new("a").unwrap()));
        desk.on_directory_object(Kind::Root, root);
        for shard in shards {
            let _ = directory.add_shard(shard);
            desk.on_directory_object(Kind::Shard, shard.clone());
        }
        for step in 0..12 {
            desk.on_position(Version(version.into()).edition(), AirTime(40 * u64::from(step)));
            directory.page(PageNo(step % 4)).into_iter().for_each(|page| desk.on_page(page));
            tickets.push(desk.request(SitePath::new(["a", "b"][step as usize % 2]).unwrap()));
            if step % 3 > 0 {
                desk.close(tickets.remove(0));
            }
            desk.take_answers();
        }
    }
    tickets.into_iter().for_each(|ticket| desk.close(ticket));
});
