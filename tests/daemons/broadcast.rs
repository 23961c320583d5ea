//! The site comes through, whatever the link, the schedule and the cache.

use std::net::UdpSocket;
use std::time::Duration;

use bdisk_strategy::policy::PolicyKind;
use bdisk_strategy::schedule::ScheduleKind;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use crate::support::{Deployment, folder_bytes};

/// Passes datagrams on to `client`, losing and damaging some. It ends once the server is silent.
fn bad_link(client: String, loss: f64) -> String {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let address = socket.local_addr().unwrap().to_string();
    std::thread::spawn(move || {
        let (mut rng, mut buffer) = (ChaCha8Rng::seed_from_u64(5), [0; 2000]);
        while let Ok(len) = socket.recv(&mut buffer) {
            socket
                .set_read_timeout(Some(Duration::from_secs(10)))
                .unwrap();
            assert!(len + 28 <= 1000, "a datagram exceeds --mtu");
            if rng.random_bool(0.02) {
                buffer[rng.random_range(3..len)] ^= 1;
            }
            if !rng.random_bool(loss) {
                socket.send_to(&buffer[..len], &client).unwrap();
            }
        }
    });
    address
}

#[tokio::test]
async fn two_clients_that_join_late_get_every_byte_and_then_only_hits() {
    let deployment = Deployment::new();
    let server = deployment.server(&[]);
    let clients = [
        deployment.client(&[]),
        deployment.client(&["--state-dir", "second"]),
    ];
    for client in &clients {
        deployment.check_all(client).await;
    }
    let misses = clients[0]
        .metric("bdclient_requests_total{result=\"miss\"}")
        .await;
    deployment.check_all(&clients[0]).await;
    assert_eq!(
        clients[0]
            .metric("bdclient_wait_seconds_count{result=\"miss\"}")
            .await,
        misses
    );
    assert_eq!(
        clients[0]
            .metric("bdclient_wait_seconds_count{result=\"hit\"}")
            .await
            + misses,
        2.0 * deployment.files.len() as f64
    );
    let sent = async |kind| {
        server
            .metric(&format!("bdserve_sent_bytes_total{{kind=\"{kind}\"}}"))
            .await
    };
    let (directory, pages) = (sent("directory").await, sent("page").await);
    assert!(directory > 0.0 && directory <= 0.05 * (directory + pages));
}

#[tokio::test]
async fn loss_and_damage_cost_only_time() {
    let deployment = Deployment::new();
    let unicast = deployment.group().replace("239.255.66.1", "127.0.0.2");
    let client = deployment.client(&["--group", &unicast, "--cache-size", "0"]);
    let _server = deployment.server(&["--group", &bad_link(unicast, 0.3), "--mtu", "1000"]);
    deployment.check_all(&client).await;
    assert!(client.metric("bdclient_packets_lost_total").await > 0.0);
    assert!(
        client
            .metric("bdclient_packets_rejected_total{reason=\"checksum\"}")
            .await
            > 0.0
    );
    assert_eq!(
        client
            .metric("bdclient_packets_rejected_total{reason=\"hash\"}")
            .await,
        0.0
    );
}

#[tokio::test]
async fn every_policy_serves_the_site_from_a_small_cache() {
    let deployment = Deployment::new();
    let _server = deployment.server(&[]);
    for policy in PolicyKind::ALL.iter().map(|kind| kind.name) {
        let mut client = deployment.client(&[
            "--policy",
            policy,
            "--cache-size",
            "50000",
            "--state-dir",
            policy,
        ]);
        client.wait_for("is complete");
        deployment.check_all(&client).await;
        let cached = client.metric("bdclient_cache_bytes").await;
        assert!(0.0 < cached && cached <= 50_000.0, "{policy}");
        drop(client);
        assert!(
            folder_bytes(&deployment.path(policy).join("cache")) <= 50_000,
            "{policy}"
        );
    }
}

#[tokio::test]
async fn every_schedule_brings_the_site() {
    for schedule in ScheduleKind::ALL {
        let deployment = Deployment::new();
        let _server = deployment.server(&["--schedule", schedule.name]);
        deployment.check_all(&deployment.client(&[])).await;
    }
}

#[tokio::test]
async fn a_client_follows_only_the_key_it_is_given() {
    let (deployment, other) = (Deployment::new(), Deployment::new());
    other.write("index.html", b"another site");
    let _other = other.server(&["--group", &deployment.group()]);
    let mut client = deployment.client(&["--trust", &deployment.public_key()]);
    client.wait_for("not trusted");
    let _server = deployment.server(&[]);
    deployment.check_all(&client).await;
}
