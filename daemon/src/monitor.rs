//! The metrics endpoint: `/metrics`, `/healthz`, `/status.json` and the status page.

use std::net::SocketAddr;
use std::str::FromStr;

use hyper::{StatusCode, Uri, header};
use prometheus::core::Collector;
use prometheus::{IntCounter, IntCounterVec, IntGauge, Opts, TextEncoder};

use crate::http::{
    Listener, Response, html_response, parse_address, response, set_header, text_response,
};

const CONNECTIONS: usize = 64;
const STATUS_SCRIPT: &str = concat!(
    "<script>\n",
    include_str!("../web/status.js"),
    "</script>\n"
);

/// The value of `--metrics`: an address, or `off`.
#[derive(Clone, Copy, Debug)]
pub struct Endpoint(Option<SocketAddr>);

impl FromStr for Endpoint {
    type Err = String;

    fn from_str(text: &str) -> Result<Endpoint, String> {
        match text {
            "off" => Ok(Endpoint(None)),
            _ => parse_address(text)
                .map(Some)
                .map(Endpoint)
                .map_err(|advice| advice + ", or off"),
        }
    }
}

impl Endpoint {
    /// Binds the address, unless it is off.
    pub fn bind(self, allowed_hosts: &[String]) -> anyhow::Result<Option<Listener>> {
        self.0
            .map(|address| Listener::bind(address, "--metrics", allowed_hosts))
            .transpose()
    }
}

/// A program's metrics. Every series exists from the start, at 0.
#[derive(Clone)]
pub struct Registry(prometheus::Registry);

impl Registry {
    /// A registry that holds `<program>_build_info`.
    pub fn new(program: &str) -> Registry {
        let registry = Registry(prometheus::Registry::new());
        let options = Opts::new(
            format!("{program}_build_info"),
            "The release that is running.",
        );
        let version = options.const_label("version", env!("CARGO_PKG_VERSION"));
        registry.add(IntGauge::with_opts(version)).set(1);
        registry
    }

    /// Registers a metric whose name is fixed in the code.
    pub fn add<M: Collector + Clone + 'static>(&self, metric: prometheus::Result<M>) -> M {
        let metric = metric.expect("metric names are valid");
        self.0
            .register(Box::new(metric.clone()))
            .expect("metric names are distinct");
        metric
    }

    /// All of them, in the format that Prometheus reads.
    pub fn text(&self) -> String {
        TextEncoder::new()
            .encode_to_string(&self.0.gather())
            .unwrap_or_default()
    }

    /// Registers one counter for each of a label's values.
    pub fn counters<const N: usize>(
        &self,
        name: &str,
        help: &str,
        label: &str,
        values: [&str; N],
    ) -> [IntCounter; N] {
        let family = self.add(IntCounterVec::new(Opts::new(name, help), &[label]));
        values.map(|value| family.with_label_values(&[value]))
    }

    /// Serves the endpoint for ever. `page` is the status page's markup and its `draw` function,
    /// and `status` is given the request's query.
    pub async fn serve(
        self,
        listener: Listener,
        page: &'static str,
        status: impl Fn(&str) -> serde_json::Value + Send + Sync + 'static,
    ) {
        tracing::info!("metrics at http://{}/metrics", listener.address());
        let answer = move |target: &Uri| match target.path() {
            "/metrics" => typed(self.text(), prometheus::TEXT_FORMAT),
            "/" => html_response(StatusCode::OK, format!("{page}{STATUS_SCRIPT}")),
            "/healthz" => text_response(StatusCode::OK, "ok"),
            "/status.json" => typed(
                format!("{}\n", status(target.query().unwrap_or(""))),
                "application/json",
            ),
            _ => text_response(
                StatusCode::NOT_FOUND,
                "Served here: /, /metrics, /healthz and /status.json.",
            ),
        };
        listener
            .serve(CONNECTIONS, move |request| {
                std::future::ready(answer(&request.uri))
            })
            .await;
    }
}

fn typed(body: String, media_type: &str) -> Response {
    let mut response = response(body);
    set_header(&mut response, header::CONTENT_TYPE, media_type);
    set_header(&mut response, header::CACHE_CONTROL, "no-store");
    response
}
