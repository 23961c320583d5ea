//! Packets that are made to do harm.

use std::net::UdpSocket;
use std::time::Instant;

use bdisk_protocol::directory::Version;
use bdisk_protocol::fountain::{Shape, SymbolId};
use bdisk_protocol::packet::{self, Header, Kind, ObjectKey, Symbol};
use bdisk_protocol::{AirTime, PublicKey, Tag};
use raptorq::{BinaryMatrix, SparseBinaryMatrix};

use crate::support::{Deployment, PATIENCE};

const SYMBOLS: u32 = 8192;

/// Symbols that each mix many others, which makes the code's equations dense.
fn costly_ids() -> Vec<SymbolId> {
    let padded = raptorq::extended_source_block_symbols(SYMBOLS);
    let dense_among = |round: u32| {
        let ids: Vec<u32> = (round * padded..(round + 1) * padded).collect();
        let (rows, _) = raptorq::generate_constraint_matrix::<SparseBinaryMatrix>(SYMBOLS, &ids);
        let numbered = ids.into_iter().zip(rows.height() - padded as usize..);
        let dense = numbered.filter(move |&(_, row)| rows.count_ones(row, 0, 7000) >= 18);
        dense.map(move |(id, _)| SymbolId::new(id - (padded - SYMBOLS)))
    };
    (1..).flat_map(dense_among).take(SYMBOLS as usize).collect()
}

#[tokio::test]
async fn objects_that_take_seconds_to_decode_hold_up_no_other() {
    const OBJECTS: u64 = 4;
    let deployment = Deployment::new();
    let group = deployment.group().replace("239.255.66.1", "127.0.0.2");
    let client = deployment.client(&["--group", &group]);
    let (socket, ids) = (UdpSocket::bind("127.0.0.1:0").unwrap(), costly_ids());
    let stranger: PublicKey = "ab".repeat(32).parse().unwrap();
    let header = Header {
        channel: stranger.channel(),
        sequence: 0,
        edition: Version(1).edition(),
        position: AirTime(0),
    };
    let mut sent = 0.0;
    for (tag, ids) in (0..OBJECTS).flat_map(|tag| ids.chunks(128).map(move |ids| (Tag(tag), ids))) {
        let object = ObjectKey {
            kind: Kind::Root,
            tag,
            shape: Shape::new(SYMBOLS, 1).unwrap(),
        };
        for &id in ids {
            let mut datagram = Vec::new();
            packet::write_symbol(
                &mut datagram,
                header,
                Symbol {
                    object,
                    id,
                    payload: &[1],
                },
            );
            socket.send_to(&datagram, &group).unwrap();
        }
        sent += ids.len() as f64;
        // Sending on at once would overflow the client's socket. A pause would give the slow decodes a head start.
        let deadline = Instant::now() + PATIENCE;
        while client.metric("bdclient_packets_received_total").await < sent {
            assert!(
                Instant::now() < deadline,
                "some of {sent} packets never arrived"
            );
        }
    }
    let _server = deployment.server(&["--group", &group]);
    deployment.check_all(&client).await;
    let decoded = client
        .metric("bdclient_packets_rejected_total{reason=\"hash\"}")
        .await;
    assert!(
        decoded < OBJECTS as f64 - 1.0,
        "the site came only after {decoded} of them"
    );
}
