use std::collections::HashSet;
use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use bdisk_protocol::page::Page;
use clap::Parser;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::options::Options;
use crate::source::{FileAccess, Unwatched};

/// A site in a temporary folder, packed into pages of 4,000 bytes.
struct Bench {
    folder: tempfile::TempDir,
    rng: ChaCha8Rng,
    busy: Vec<&'static str>,
    /// A file, how many more times it can be opened, and the error that follows.
    failing: Mutex<Option<(&'static str, u32, i32)>>,
}

impl FileAccess for Bench {
    fn open(&self, location: &Path) -> std::io::Result<fs::File> {
        match self
            .failing
            .lock()
            .unwrap()
            .as_mut()
            .filter(|(name, ..)| location.ends_with(name))
        {
            Some((_, 0, code)) => return Err(std::io::Error::from_raw_os_error(*code)),
            Some((_, left, _)) => *left -= 1,
            None => {}
        }
        Unwatched.open(location)
    }

    fn is_busy(&self, location: &Path) -> bool {
        self.busy.iter().any(|name| location.ends_with(name))
    }
}

impl Bench {
    fn new() -> Bench {
        Bench {
            folder: tempfile::tempdir().unwrap(),
            rng: ChaCha8Rng::seed_from_u64(3),
            busy: Vec::new(),
            failing: Mutex::default(),
        }
    }

    fn path(&self, name: &str) -> PathBuf {
        let site = self.folder.path().join("site");
        fs::create_dir_all(&site).unwrap();
        site.join(name)
    }

    fn write_noise(&mut self, name: &str, len: usize) {
        let noise: Vec<u8> = (0..len).map(|_| self.rng.random()).collect();
        fs::write(self.path(name), noise).unwrap();
    }

    fn state(&self) -> StateDir {
        StateDir::choose(Some(&self.folder.path().join("state")), "test").unwrap()
    }

    fn pack(&self, table: &str) -> PackedSite {
        self.try_pack(table).unwrap()
    }

    /// Packs, and checks that the stored pages give every file back.
    fn try_pack(&self, table: &str) -> anyhow::Result<PackedSite> {
        let options =
            Options::parse_from(["bdserve", "--pages", "site", "--page-size", "4000"]).site;
        let popularity = if table.is_empty() {
            Popularity::default()
        } else {
            Popularity::from_bytes(table.as_bytes()).unwrap()
        };
        let (folder, store) = (self.state(), Store::open(&self.state()).unwrap());
        let state = StateUse {
            now: SystemTime::now(),
            rate: Rate::MAX,
            folder: &folder,
            store: Some(&store),
            repack: false,
        };
        let source = Sources {
            last_edition: None,
            verdicts: &[],
            mounts: &[Mount::root(&self.path(""))],
            state: None,
            access: self,
            confidential: &Confidential::default(),
        };
        let site = PackedSite::new(source, &options, &popularity, Some(state))?;
        for (file, place) in site
            .files
            .iter()
            .zip(&site.places)
            .filter(|(file, _)| !file.is_listing())
        {
            let pages = place
                .pages()
                .iter()
                .map(|page| store.load(site.pages[page.index()].unwrap()).unwrap());
            let content: Vec<u8> = pages
                .flat_map(|page| Page::unpack(page).unwrap().get(&file.path).unwrap().1)
                .collect();
            let is_busy = self.busy.contains(&&*file.path.to_string());
            assert_eq!(
                content == fs::read(self.path(&file.path.to_string())).unwrap(),
                !is_busy,
                "{}",
                file.path
            );
        }
        store.keep_only(ids(&site).into_iter()).unwrap();
        assert!(site.content_lens.iter().all(|&len| len <= 4000));
        assert_eq!(
            fs::read_dir(folder.path().join("pages")).unwrap().count(),
            ids(&site).len()
        );
        Ok(site)
    }
}

fn ids(site: &PackedSite) -> HashSet<ObjectRef> {
    site.pages.iter().flatten().copied().collect()
}

fn index_of(site: &PackedSite, name: &str) -> usize {
    site.files
        .iter()
        .position(|file| file.path == SitePath::new(name).unwrap())
        .unwrap()
}

#[test]
fn one_small_edit_addition_or_removal_changes_at_most_two_pages() {
    let mut bench = Bench::new();
    for file in 0..40 {
        bench.write_noise(&format!("f{file}"), file * 50);
    }
    let mut before = ids(&bench.pack(""));
    for _ in 0..60 {
        let name = format!("f{}", bench.rng.random_range(0..60));
        if bench.rng.random_bool(0.7) || fs::remove_file(bench.path(&name)).is_err() {
            let len = bench.rng.random_range(0..=4000);
            bench.write_noise(&name, len);
        }
        let after = ids(&bench.pack(""));
        assert!(after.difference(&before).count() <= 2 && before.difference(&after).count() <= 2);
        before = after;
    }
}

#[test]
fn new_dates_lost_pages_and_fresh_figures_change_no_page() {
    let mut bench = Bench::new();
    [("a", 100), ("b", 900), ("large", 9000)]
        .iter()
        .for_each(|&(name, len)| bench.write_noise(name, len));
    let before = ids(&bench.pack("path,weight\n/a,9\n/b,1\n"));
    for name in ["a", "large"] {
        let file = fs::File::options()
            .write(true)
            .open(bench.path(name))
            .unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(77))
            .unwrap();
    }
    fs::remove_dir_all(bench.state().path().join("pages")).unwrap();
    assert_eq!(ids(&bench.pack("path,weight\n/a,1\n/b,9\n")), before);
}

#[test]
fn a_file_may_grow_large_and_shrink_again() {
    let mut bench = Bench::new();
    bench.write_noise("other", 10);
    for (len, pages) in [(10, 1), (8001, 3), (8000, 2), (4000, 1), (0, 1)] {
        bench.write_noise("file", len);
        let site = bench.pack("");
        assert_eq!(site.places[index_of(&site, "file")].pages().len(), pages);
    }
}

#[test]
fn links_decide_shares_and_a_picture_travels_with_its_only_document() {
    let mut bench = Bench::new();
    let style = "<link rel=stylesheet href=s.css>";
    fs::write(
        bench.path("index.html"),
        format!("{style}<a href=a.html>a</a>"),
    )
    .unwrap();
    fs::write(
        bench.path("a.html"),
        format!("{style}<img src=z.png><a href=/>home</a>"),
    )
    .unwrap();
    fs::write(bench.path("orphan.html"), style).unwrap();
    fs::write(bench.path("s.css"), "p { background: url(bg.png) }").unwrap();
    [("z.png", 3000), ("bg.png", 3000)]
        .iter()
        .for_each(|&(name, len)| bench.write_noise(name, len));
    let site = bench.pack("");
    let [index, a, orphan, picture, background] =
        ["index.html", "a.html", "orphan.html", "z.png", "bg.png"]
            .map(|name| index_of(&site, name));
    assert_eq!(site.places[a], site.places[picture]);
    assert!(site.files[index].share > 10.0 * site.files[orphan].share);
    assert!(
        site.files[index]
            .embeds
            .contains(&(background as u32, crate::site::Need::Late))
    );
    assert_eq!(
        [index, picture, orphan].map(|file| site.files[file].route.map(|route| route.reach.clicks)),
        [Some(0), Some(1), None]
    );
}

#[test]
fn logs_outweigh_the_prior_and_leave_unseen_files_a_share() {
    let mut bench = Bench::new();
    fs::create_dir(bench.path("d")).unwrap();
    ["a b", "d/index.html", "unseen"]
        .iter()
        .for_each(|name| bench.write_noise(name, 10));
    let line =
        |target| format!("h - - [01/Jan/2020:00:00:00 +0000] \"GET {target} HTTP/1.1\" 200 1\n");
    let site = bench.pack(
        &[
            line("/a%20b?x").repeat(70),
            line("/d/").repeat(20),
            line("/d").repeat(10),
            line("/gone"),
        ]
        .concat(),
    );
    let shares = ["a b", "d/index.html", "unseen"]
        .map(|name| (site.files[index_of(&site, name)].share * 100.0).round());
    assert_eq!(shares, [69.0, 30.0, 1.0]);
}

#[test]
fn a_file_being_written_stays_as_it_was_while_its_neighbour_changes() {
    let mut bench = Bench::new();
    ["a", "b"]
        .iter()
        .for_each(|name| bench.write_noise(name, 100));
    let site = bench.pack("");
    assert_eq!(site.places[0], site.places[1]);
    ["a", "b", "new"]
        .iter()
        .for_each(|name| bench.write_noise(name, 30));
    bench.busy = vec!["b", "new"];
    let site = bench.pack("");
    assert_eq!(
        (site.files.len(), site.site_bytes(), site.fingerprint),
        (2, 130, None)
    );
    bench.busy.clear();
    assert_eq!(bench.pack("").site_bytes(), 90);
}

#[test]
fn a_read_error_fails_the_update_and_drops_no_file() {
    use nix::libc::{EIO, ENOTCONN, ESTALE, ETIMEDOUT};
    let mut bench = Bench::new();
    bench.write_noise("other", 10);
    bench.write_noise("file", 100);
    bench.pack("");
    for code in [EIO, ESTALE, ENOTCONN, ETIMEDOUT] {
        // While the file's lost page is rebuilt, and at each of the two readings after an edit.
        for (is_edited, good_reads) in [(false, 0), (true, 0), (true, 1)] {
            if is_edited {
                let len = bench.rng.random_range(1..3000);
                bench.write_noise("file", len);
            }
            fs::remove_dir_all(bench.state().path().join("pages")).unwrap();
            bench.failing = Some(("file", good_reads, code)).into();
            let error = bench.try_pack("").err().expect("it went without the file");
            assert!(error.to_string().starts_with("cannot read file"), "{error}");
            bench.failing = None.into();
            assert_eq!(bench.pack("").files.len(), 2);
        }
    }
}

#[test]
fn a_file_on_air_is_not_dropped_for_being_written_while_its_digest_is_lost() {
    let mut bench = Bench::new();
    ["a", "b"]
        .iter()
        .for_each(|name| bench.write_noise(name, 100));
    bench.pack("");
    fs::remove_file(bench.state().path().join("contents")).unwrap();
    bench.busy = vec!["b"];
    assert!(bench.try_pack("").is_err());
}
