//! All that one document may fetch, and how much it needs each file.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::File;
use super::graph::Need;
use super::links::Role;

/// The most files that one document is taken to embed.
const MAX_EMBEDDED_FILES: usize = 1024;
/// The packed bytes of `object` and `embed` files that one document waits for.
const MAX_OBJECT_BYTES: u64 = 1 << 20;
/// The most chunks of one document.
const MAX_CHUNKS: usize = 256;
/// The packed bytes of an app's chunks that air as often as its page. Each makes the wait for the page longer.
const MAX_HOT_CHUNK_BYTES: u64 = 1 << 20;
/// The packed bytes of chunks that are fetched with an app, and with a document that can be read without them.
const MAX_APP_CHUNK_BYTES: u64 = 4 << 20;
const MAX_TEXT_CHUNK_BYTES: u64 = 512 << 10;
/// The packed bytes of a file that a script merely names, for a document that is no app. A larger one is mostly a search index, which few readers load.
const MAX_MENTIONED_BYTES: u64 = 32 << 10;

/// Files are named by their index.
pub(super) struct Closure {
    /// What blocks the first paint comes first, and what may never be fetched last.
    pub(super) embeds: Vec<(u32, Need)>,
    pub(super) played: Vec<u32>,
}

/// The files that are still to be visited, each with the role in which it was met.
#[derive(Default)]
struct Queues {
    blocking: VecDeque<(u32, Role)>,
    late: VecDeque<(u32, Role)>,
    chunks: VecDeque<(u32, Role)>,
    optional: VecDeque<(u32, Role)>,
}

impl Queues {
    fn push(&mut self, need: Need, file: u32, role: Role) {
        let queue = match need {
            Need::Blocking => &mut self.blocking,
            Need::Late => &mut self.late,
            Need::Chunk => &mut self.chunks,
            Need::Optional | Need::Played => &mut self.optional,
        };
        queue.push_back((file, role));
    }

    /// The file that is needed most.
    fn pop(&mut self) -> Option<(Need, u32, Role)> {
        let queues = [
            (Need::Blocking, &mut self.blocking),
            (Need::Late, &mut self.late),
            (Need::Chunk, &mut self.chunks),
            (Need::Optional, &mut self.optional),
        ];
        queues.into_iter().find_map(|(need, queue)| {
            let (file, role) = queue.pop_front()?;
            Some((need, file, role))
        })
    }
}

/// What one document has taken of the limits on chunks.
struct ChunkBudget {
    is_app: bool,
    count: usize,
    bytes: u64,
}

impl ChunkBudget {
    /// How much the document needs a further chunk, or `None` if there is no room for it.
    fn admit(&mut self, chunk: &File, role: Role) -> Option<Need> {
        if role == Role::Mention && !self.is_app && chunk.packed_size() > MAX_MENTIONED_BYTES {
            return None;
        }
        let bytes = self.bytes + chunk.packed_size();
        let most_bytes = if self.is_app {
            MAX_APP_CHUNK_BYTES
        } else {
            MAX_TEXT_CHUNK_BYTES
        };
        if self.count == MAX_CHUNKS || bytes > most_bytes {
            return None;
        }
        self.count += 1;
        self.bytes = bytes;
        if self.is_app && bytes <= MAX_HOT_CHUNK_BYTES {
            Some(Need::Chunk)
        } else {
            Some(Need::Late)
        }
    }
}

/// A file is needed no more than the one that leads to it. Sets `is_read` for the files whose links a browser follows.
pub(super) fn closure<L: Iterator<Item = (u32, Role)>>(
    document: usize,
    files: &[File],
    links_of: impl Fn(usize) -> L,
    is_read: &mut [bool],
) -> Closure {
    let mut queues = Queues::default();
    queues.push(Need::Blocking, document as u32, Role::Frame);
    let mut seen = HashSet::default();
    let mut embeds = Vec::new();
    let mut played = Vec::new();
    let mut object_bytes = 0;
    let mut chunks = ChunkBudget {
        is_app: files[document].digest.wording.is_scant(),
        count: 0,
        bytes: 0,
    };
    while embeds.len() < MAX_EMBEDDED_FILES
        && let Some((stage, index, role)) = queues.pop()
    {
        let file = &files[index as usize];
        if seen.contains(&index) {
            continue;
        }
        let mut need = stage;
        if stage == Need::Chunk {
            match chunks.admit(file, role) {
                Some(admitted) => need = admitted,
                // A script may name a file without ever loading it.
                None if role.is_hint() => continue,
                None => {
                    queues.push(Need::Optional, index, role);
                    continue;
                }
            }
        } else if stage == Need::Blocking && role == Role::Object {
            if object_bytes + file.packed_size() > MAX_OBJECT_BYTES {
                queues.push(Need::Late, index, role);
                continue;
            }
            object_bytes += file.packed_size();
        }
        seen.insert(index);
        if index as usize != document {
            embeds.push((index, need));
        }
        // Only a module has static imports. In another script, what looks like one is text.
        let is_plain_script = [Role::Script, Role::LateScript].contains(&role);
        if !is_plain_script && !role.is_hint() {
            is_read[index as usize] = true;
        }
        for (linked, role) in links_of(index as usize) {
            let own = match role {
                Role::Guess => Need::Chunk,
                Role::Hint | Role::Mention if stage == Need::Optional => continue,
                Role::Hint | Role::Mention => Need::Chunk,
                _ if is_plain_script => continue,
                Role::Followed | Role::Canonical => continue,
                Role::Played => {
                    if played.len() < MAX_EMBEDDED_FILES {
                        played.push(linked);
                    }
                    continue;
                }
                Role::LateScript | Role::Module if file.digest.has_text => Need::Late,
                Role::Style | Role::Script | Role::LateScript | Role::Module => Need::Blocking,
                Role::Object => Need::Blocking,
                Role::Frame | Role::Embedded if stage == Need::Chunk => Need::Optional,
                Role::Frame | Role::Embedded => Need::Late,
                Role::Optional => Need::Optional,
            };
            queues.push(own.max(stage), linked, role);
        }
    }
    Closure { embeds, played }
}
