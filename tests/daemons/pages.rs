//! The pages that a person is shown.

use std::fs;

use crate::support::{CLIENT, Daemon, Deployment};

async fn navigate(client: &Daemon, path: &str) -> (u16, String) {
    let response = client
        .get(path)
        .header("accept", "text/html,*/*")
        .send()
        .await
        .unwrap();
    assert_eq!(
        response.status() == 503,
        response.headers().contains_key("retry-after")
    );
    (response.status().as_u16(), response.text().await.unwrap())
}

#[tokio::test]
async fn a_navigation_is_told_of_no_signal_then_counts_down_to_a_page_with_all_that_its_text_needs()
{
    let deployment = Deployment::new();
    deployment.write("index.html", b"<script src=large.bin></script>");
    let mut client = deployment.client(&[]);
    let (status, page) = navigate(&client, "%3Cb%3E").await;
    assert!(
        status == 503 && page.contains("No signal") && !page.contains("<b>"),
        "{page}"
    );
    let _server = deployment.server(&["--rate", "200kbps"]);
    client.wait_for("is complete");
    client.get("").send().await.unwrap();
    let (status, page) = navigate(&client, "?q").await;
    assert!(
        status == 503 && page.contains("Coming in") && page.contains("bdisk-now"),
        "{page}"
    );
    assert_eq!(
        navigate(&client, "?q&bdisk-now").await,
        (200, "<script src=large.bin></script>".into())
    );
}

#[tokio::test]
async fn a_missing_file_gets_suggestions_and_a_root_without_an_index_a_listing() {
    let deployment = Deployment::new();
    fs::remove_file(deployment.path("site/index.html")).unwrap();
    deployment.write("<i>&.txt", b"");
    let (_server, client) = (deployment.server(&[]), deployment.client(&[]));
    let listing = client.text("").await;
    assert!(
        listing.contains("href=\"/a%20b+c/%C3%BC.txt\"")
            && listing.contains("href=\"/docs/\"")
            && !listing.contains("<i>"),
        "{listing}"
    );
    let (status, page) = navigate(&client, "docs/%3Cgone%3E").await;
    assert!(
        status == 404 && page.contains("href=\"/docs/\"") && !page.contains("<gone>"),
        "{page}"
    );
    assert!(
        navigate(&client, "S.CSS")
            .await
            .1
            .contains("href=\"/s.css\"")
    );
    assert_eq!(client.status("").await["files"], 27);
}

#[test]
fn json_logs_are_json_down_to_the_last_error() {
    let output = Deployment::new()
        .command(CLIENT, &["--log-format", "json", "--access-log", "no/such"])
        .output()
        .unwrap();
    let lines: Vec<serde_json::Value> = String::from_utf8_lossy(&output.stderr)
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect();
    assert!(lines.len() > 1 && lines.last().unwrap()["level"] == "ERROR");
}
