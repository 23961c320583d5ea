//! A history as plain values: a setup and a list of steps. A failure prints them as they are written in `pinned.rs`.

use crate::link::Weather;

/// The path of a file in the site.
pub(crate) type Name = &'static str;

/// What stays the same throughout a history.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Setup {
    /// Decides the bytes of files, the fate of packets, and what a power cut spoils.
    pub(crate) seed: u64,
    pub(crate) rate: &'static str,
    pub(crate) schedule: &'static str,
    /// Whether the server airs only the files that its log names.
    pub(crate) has_log: bool,
    pub(crate) has_secret: bool,
    pub(crate) extra: Extra,
    pub(crate) weather: Weather,
    pub(crate) policy: &'static str,
    pub(crate) cache_size: u64,
    pub(crate) spool_size: u64,
    pub(crate) has_mirror: bool,
}

/// A cache that holds every site of the histories.
pub(crate) const LARGE_CACHE: u64 = 1_000_000;
/// A spool that no history can fill.
pub(crate) const LARGE_SPOOL: u64 = 8 << 30;

impl Setup {
    /// A clean link, and room for everything.
    pub(crate) const PLAIN: Setup = Setup {
        seed: 1,
        rate: "64kbps",
        schedule: "flat",
        has_log: false,
        has_secret: false,
        extra: Extra::Folder,
        weather: Weather::CLEAR,
        policy: "lru",
        cache_size: LARGE_CACHE,
        spool_size: LARGE_SPOOL,
        has_mirror: false,
    };
}

/// Where the server finds the files below `m/`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Extra {
    /// In an ordinary folder of the site.
    Folder,
    /// On a drive that is mounted inside the site's folder.
    MountPoint,
    /// In a folder given by `--mount`.
    Drive,
    /// In a tar file given by `--mount`.
    Tar,
    /// In a zip file given by `--mount`.
    Zip,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Step {
    /// A file gets this many new bytes. No step that edits puts its change on air.
    Write(Name, usize),
    /// A file gets this length and keeps most of its start, so that its first pieces stay as they were.
    WriteEnd(Name, usize),
    /// A file gets the content of some file with a few bytes put in, so that a patch pays.
    Revise {
        from: Name,
        to: Name,
    },
    Remove(Name),
    Update,
    /// The server restarts with its clock set back.
    RestartServer,
    /// The server restarts with nothing but its key.
    WipeServer,
    /// The server's log is replaced, between two updates.
    RotateLog(NewLog),
    /// The server loses its packed pages.
    LosePages,
    /// An update in which a file opens so many times, and then gives this `errno`.
    FailReads {
        name: Name,
        good_reads: i32,
        code: i32,
    },
    /// The source of `m/` goes away.
    Unplug,
    PlugIn,

    /// The server sends this many packets, and time passes with each.
    Transmit(usize),
    /// The server sends until the client has its newest directory, or for 200 packets.
    CatchUp,
    /// This many seconds pass with no packet.
    Wait(u64),
    /// The link loses this many packets from now on.
    Outage(u32),
    /// The first packets of the broadcast arrive again.
    Replay,

    /// A request that stays open until it is answered.
    Ask(Name),
    /// A browser shows the countdown to a file, and asks again after every so many seconds.
    Countdown(Name, u64),
    Wish(Name),
    Forget(Name),
    /// A reader looks at what is here and has arrived, and opens it.
    Browse,
    /// A reader opens the wishes that were once reported as arrived, without looking at the list.
    OpenWishes,

    /// After an update, the server writes the whole site to a new stick.
    Export,
    /// After an update, the server writes to a new stick what has changed since the last.
    ExportChanges,
    /// The client takes in the stick that was written so many sticks before the last.
    Import(usize),

    /// The client is killed, and starts again.
    Restart(Look),
    /// The client loses some of what it has not synced, and starts again.
    PowerCut(Look),
    /// The client's disk takes this many more bytes, and no more after that.
    FillDisk(usize),
    FreeDisk,
    /// One of the files below a folder is damaged, and the client restarts.
    Damage {
        folder: &'static str,
        nth: usize,
        harm: Harm,
    },
    /// One of the mirror's files is removed.
    DamageMirror(usize),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum NewLog {
    Missing,
    Empty,
    OneLine,
}

/// Whether a reader looks at what is here just before the client stops. Looking may make the client sync.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Look {
    Before,
    Never,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Harm {
    FlipBit,
    CutShort,
}
