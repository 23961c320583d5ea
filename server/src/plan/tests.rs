//! What the directory says that a document fetches.

use std::collections::BTreeSet;
use std::fs;

use bdisk_protocol::directory::{Directory, Lookup, Root, Version};
use bdisk_protocol::{PageNo, SecretKey, SitePath};
use bdisk_trace::Popularity;
use clap::Parser;
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};

use super::{Edition, Plan};
use crate::options::Options;
use crate::pack::PackedSite;

/// The directory of a site of `texts`, and of `blobs`, which each fill several pages of their own.
fn air(texts: &[(&str, &str)], blobs: &[&str]) -> Directory {
    let folder = tempfile::tempdir().unwrap();
    let mut rng = ChaCha8Rng::seed_from_u64(5);
    let write = |name: &str, content: &[u8]| {
        let path = folder.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    };
    for (name, text) in texts {
        write(name, text.as_bytes());
    }
    for name in blobs {
        write(name, &(0..9000).map(|_| rng.random()).collect::<Vec<u8>>());
    }
    let options = Options::parse_from(["bdserve", "--pages", "site", "--page-size", "4000"]);
    let site = PackedSite::dry_run(folder.path(), &options.site, &Popularity::default()).unwrap();
    let plan = Plan::new(&site, options.plan_settings().unwrap()).unwrap();
    let edition = Edition::new(plan.into(), &SecretKey::from_seed([1; 32]), Version(1)).unwrap();
    let mut objects = edition.directory_objects();
    let mut directory = Directory::new(Root::verify(objects.next().unwrap().to_vec()).unwrap());
    for object in objects {
        directory.add_shard(object).unwrap();
    }
    directory
}

fn pages_of(directory: &Directory, names: &[&str]) -> BTreeSet<PageNo> {
    let place = |name: &&str| directory.place(&SitePath::new(*name).unwrap()).unwrap();
    let pages = names.iter().flat_map(|name| place(name).pages());
    pages.copied().collect()
}

fn embeds_of_front_page(directory: &Directory) -> BTreeSet<PageNo> {
    match directory.lookup(&SitePath::start_page()) {
        Lookup::Found(file) => file.embeds.into_iter().collect(),
        other => panic!("the front page is {other:?}"),
    }
}

#[test]
fn lazy_pictures_and_video_are_deferred_and_a_request_fetches_none_of_them() {
    let front = "<p>Text<img src=now.png><img loading=lazy src=lazy.png><img loading=lazy src=now.png>
        <img src=1x.png srcset='2x.png 2x'><picture><source srcset=wide.webp><img src=narrow.png></picture>
        <video poster=poster.png><source src=film.webm><track src=film.vtt></video>
        <iframe src=player.html></iframe><a href=linked.png>more</a>";
    let deferred = [
        "lazy.png",
        "1x.png",
        "2x.png",
        "wide.webp",
        "narrow.png",
        "film.webm",
        "film.vtt",
        "song.ogg",
    ];
    let directory = air(
        &[
            ("index.html", front),
            ("player.html", "<audio src=song.ogg></audio>"),
        ],
        &[&deferred[..], &["now.png", "poster.png", "linked.png"]].concat(),
    );
    assert_eq!(
        directory.deferred_embeds(&SitePath::start_page()),
        Vec::from_iter(pages_of(&directory, &deferred))
    );
    let own = pages_of(&directory, &["index.html"]);
    assert_eq!(
        embeds_of_front_page(&directory),
        &pages_of(&directory, &["now.png", "poster.png", "player.html"]) - &own
    );
}
