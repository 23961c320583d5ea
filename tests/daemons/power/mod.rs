//! An import and an export, cut at every write, rename and sync.
//!
//! The real program runs once, under `trace`. At each of its system calls, `disk` works out what a cut would
//! leave. Each of those states is then put back in turn, and the same command is run on it.

mod disk;
mod trace;

use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use bdisk_client::{Fetched, InlineClient};
use bdisk_protocol::SitePath;

use crate::support::{CLIENT, Deployment, SERVER, tree};
use disk::{Disk, Image, Loss};
use trace::Call;

/// Each stands for a file system of its own: the server's, the receiver's, the mirror's and the stick.
const DISKS: [&str; 4] = ["office", "school", "share", "stick"];
const EXPORT: &str = "--state-dir office/state --page-size 2KiB --export";
const CACHE: &str = "--state-dir school/state";
const MIRROR: &str = "--state-dir school/state --mirror share/copy --cache-size 0";

type Site = BTreeMap<PathBuf, Vec<u8>>;

/// What is on all the disks after one cut.
struct Cut {
    name: String,
    images: Vec<Image>,
}

struct Recording {
    /// Each different state that a cut could leave.
    cuts: Vec<Cut>,
    /// A power cut just after the program has ended.
    after_exit: Cut,
}

impl Deployment {
    /// A site of a few small pages, since every page makes for more cuts.
    fn small() -> Deployment {
        let deployment = Deployment::new();
        fs::remove_dir_all(deployment.path("site")).unwrap();
        for disk in DISKS {
            fs::create_dir(deployment.path(disk)).unwrap();
        }
        let noise = &deployment.files[6].1;
        deployment.write("index.html", b"March");
        deployment.write("patched", &noise[..1900]);
        deployment.write("replaced", &noise[2000..3900]);
        deployment.write("removed", &noise[4000..5900]);
        deployment.write("pieces", &noise[6000..11_000]);
        deployment
    }

    /// Changes the small site in every way, and leaves two pieces of its large file as they are.
    fn edit_small(&self) {
        let noise = &self.files[6].1;
        self.write("index.html", b"April");
        self.write("patched", &[&noise[..1900], b"more"].concat());
        self.write("replaced", &noise[20_000..21_900]);
        self.write("added", &noise[22_000..23_900]);
        self.write("pieces", &[&noise[6000..11_000], b"more"].concat());
        fs::remove_file(self.path("site/removed")).unwrap();
    }

    fn record(&self, program: &str, flags: &str) -> Recording {
        let mut disks = DISKS.map(|name| Disk::new(&self.path(name)));
        let images = |disks: &[Disk], loss| disks.iter().map(|disk| disk.image(loss)).collect();
        let mut cuts = Vec::new();
        let mut seen: HashSet<Vec<Image>> = HashSet::new();
        let mut command = self.command(program, &flags.split(' ').collect::<Vec<_>>());
        command.env("RAYON_NUM_THREADS", "1");
        let code = trace::run(&command, |call| {
            disks.iter_mut().for_each(Disk::look);
            for loss in [
                Loss::Nothing,
                Loss::Content,
                Loss::AllButRemovals,
                Loss::Everything,
            ] {
                let images: Vec<Image> = images(&disks, loss);
                if seen.insert(images.clone()) {
                    let name = format!("cut {}, which loses {loss:?}", cuts.len());
                    cuts.push(Cut { name, images });
                }
            }
            apply(&call, &mut disks);
        });
        assert_eq!(code, 0);
        assert!(cuts.len() > 15, "only {} cuts", cuts.len());
        println!("{flags}: {} cuts", cuts.len());
        let after_exit = Cut {
            name: "the cut after the exit".into(),
            images: images(&disks, Loss::Everything),
        };
        Recording { cuts, after_exit }
    }

    fn restore(&self, cut: &Cut) {
        // A failing test prints this line last.
        println!("{}", cut.name);
        for (name, image) in DISKS.iter().zip(&cut.images) {
            image.restore(&self.path(name));
        }
    }

    /// Starts the receiver with no signal. Gives the files, of those in `site`, that it serves at once.
    fn served(&self, site: &Site) -> Site {
        let state = self.path("school/state");
        let group = self.group();
        let arguments = [
            "bdclient",
            "--group",
            &group,
            "--state-dir",
            state.to_str().unwrap(),
        ];
        let client = InlineClient::open(arguments, None).unwrap();
        let mut served = Site::new();
        for name in site.keys() {
            let mut fetch = client.ask(SitePath::new(name.to_str().unwrap()).unwrap());
            // Finding a page damaged starts the request anew.
            let answer = (0..3).find_map(|_| client.poll(&mut fetch).unwrap());
            if let Some(Fetched::Current(bytes) | Fetched::Stale(bytes)) = answer {
                served.insert(name.clone(), bytes);
            }
        }
        served
    }

    /// What the receiver with these flags holds of `site`.
    fn held(&self, flags: &str, site: &Site) -> Site {
        if flags == MIRROR {
            tree(&self.path("share/copy"))
        } else {
            self.served(site)
        }
    }
}

fn apply(call: &Call, disks: &mut [Disk]) {
    let (Call::Sync(descriptor) | Call::SyncFileSystem(descriptor)) = call else {
        return;
    };
    let path = fs::read_link(descriptor).unwrap();
    let Some(disk) = disks.iter_mut().find(|disk| path.starts_with(&disk.root)) else {
        return;
    };
    match call {
        Call::Sync(_) => disk.sync(descriptor.metadata().unwrap().ino()),
        _ => disk.sync_all(),
    }
}

/// Cuts the import of `stick/last`. Before it, the receiver held `old`.
fn cut_import(deployment: &Deployment, flags: &str, old: &Site) {
    let new = tree(&deployment.path("site"));
    let import = format!("--import stick/last {flags}");
    let recording = deployment.record(CLIENT, &import);
    deployment.restore(&recording.after_exit);
    assert!(deployment.held(flags, &new) == new);
    for cut in &recording.cuts {
        deployment.restore(cut);
        // With a cache, this starts the receiver, as the end of a power cut would.
        let held = deployment.held(flags, &new);
        for name in old.keys().filter(|&name| new.contains_key(name)) {
            let is_whole = [old, &new]
                .iter()
                .any(|site| site.get(name) == held.get(name));
            assert!(is_whole, "{name:?} is neither old nor new");
        }
        deployment.succeeds(CLIENT, &import);
        assert!(deployment.held(flags, &new) == new);
    }
}

fn cut_first_import(flags: &str) {
    let deployment = Deployment::small();
    deployment.succeeds(SERVER, &format!("{EXPORT} stick/last"));
    cut_import(&deployment, flags, &Site::new());
}

fn cut_import_of_changes(flags: &str) {
    let deployment = Deployment::small();
    let old = tree(&deployment.path("site"));
    deployment.succeeds(SERVER, &format!("{EXPORT} march"));
    deployment.succeeds(CLIENT, &format!("--import march {flags}"));
    deployment.edit_small();
    deployment.succeeds(SERVER, &format!("{EXPORT} stick/last --since march"));
    cut_import(&deployment, flags, &old);
}

#[test]
fn a_first_import_into_a_cache_is_finished_after_any_cut() {
    cut_first_import(CACHE);
}

#[test]
fn a_first_import_into_a_mirror_is_finished_after_any_cut() {
    cut_first_import(MIRROR);
}

#[test]
fn changes_to_a_cache_are_finished_after_any_cut() {
    cut_import_of_changes(CACHE);
}

#[test]
fn changes_to_a_mirror_with_no_cache_are_finished_after_any_cut() {
    cut_import_of_changes(MIRROR);
}

#[test]
fn an_export_is_finished_after_any_cut_and_leaves_nothing_behind() {
    let deployment = Deployment::small();
    deployment.succeeds(SERVER, &format!("{EXPORT} march"));
    deployment.succeeds(CLIENT, &format!("--import march {CACHE}"));
    deployment.edit_small();
    let site = tree(&deployment.path("site"));
    let export = format!("{EXPORT} stick/april --since march");
    let check = || {
        assert_eq!(tree(&deployment.path("stick")).len(), 1);
        let kept = fs::read_dir(deployment.path("office/state/exported")).unwrap();
        assert!(
            kept.flatten()
                .all(|one| one.path().join("directory").exists())
        );
        deployment.succeeds(CLIENT, &format!("--import stick/april {CACHE}"));
        assert!(deployment.served(&site) == site);
    };
    let recording = deployment.record(SERVER, &export);
    deployment.restore(&recording.after_exit);
    check();
    deployment.succeeds(SERVER, &format!("{EXPORT} may --since stick/april"));
    for cut in &recording.cuts {
        deployment.restore(cut);
        deployment.succeeds(SERVER, &export);
        check();
    }
}
