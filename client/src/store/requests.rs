//! The history of requests, so that the cache policy goes on after a restart.

use bdisk_daemon::state::{StateDir, StateFile, Stored};

use bdisk_receiver::RequestHistory;

/// In bincode: a list of page numbers, each with the air since the one before; then the time of the last.
const REQUESTS: StateFile = StateFile {
    name: "requests",
    format: 1,
};
const MAX_LEN: usize = 1 << 20;

pub(crate) fn save(state: &StateDir, history: &RequestHistory) -> anyhow::Result<()> {
    state.write(
        REQUESTS,
        &bincode::serde::encode_to_vec(history, bincode::config::standard())?,
    )
}

/// The saved history, or an empty one if it is damaged: that costs only what the policy had learnt.
pub(crate) fn load(state: &StateDir) -> anyhow::Result<RequestHistory> {
    let Stored::Body(body) = state.read(REQUESTS)? else {
        return Ok(RequestHistory::default());
    };
    let config = bincode::config::standard().with_limit::<MAX_LEN>();
    Ok(bincode::serde::decode_from_slice(&body, config)
        .map_or_else(|_| RequestHistory::default(), |(history, _)| history))
}
