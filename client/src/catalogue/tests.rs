use proptest::prelude::*;

use super::*;

fn row(name: &str, title: &str) -> Row {
    let kind = if name.ends_with(".css") {
        Kind::Asset
    } else {
        Kind::Document
    };
    Row {
        name: name.into(),
        title: title.into(),
        kind,
        size: 10,
        modified: 0,
        news: None,
    }
}

fn add(held: &Catalogue, rows: &[Row]) -> ObjectRef {
    let bytes = catalogue::pack(rows).unwrap();
    held.add(ObjectRef::of(&bytes), &bytes).unwrap();
    ObjectRef::of(&bytes)
}

fn catalogue_of(rows: &[Row], part_len: usize) -> (Catalogue, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let held = Catalogue::open(&StateDir::choose(Some(folder.path()), "test").unwrap()).unwrap();
    held.follow(
        &rows
            .chunks(part_len)
            .map(|rows| add(&held, rows))
            .collect::<Vec<_>>(),
    );
    (held, folder)
}

fn names(rows: Vec<Row>) -> Vec<String> {
    rows.into_iter()
        .map(|row| String::from_utf8(row.name).unwrap())
        .collect()
}

#[test]
fn a_search_forgives_case_accents_and_order_and_puts_the_best_first() {
    let rows = [
        row("a", "Stra\u{df}e der \u{c9}cole"),
        row("b", "Rainwater"),
        row("c", "Waterfalls"),
        row("d", "Lesson 3 - Water"),
        row("e", "Water on Mars"),
        row("f", "Water \u{2014} a very long name of the site"),
        row(
            "g",
            "\u{41a}\u{43d}\u{456}\u{433}\u{430} \u{6c34}\u{5faa}\u{73af}",
        ),
        row("water.css", ""),
        row("water/h.html", "All about the wet stuff"),
    ];
    let (held, _folder) = catalogue_of(&rows, 4);
    assert_eq!(
        names(held.search("WATER")),
        ["f", "e", "d", "c", "water/h.html", "water.css", "b"]
    );
    for (query, name) in [
        ("ecole strasse", "a"),
        ("ecoles", "a"),
        ("e\u{301}co", "a"),
        ("mars, water!", "e"),
        ("\u{43a}\u{41d}\u{406}", "g"),
        ("\u{5faa}\u{73af}", "g"),
        ("/water/h.html", "water/h.html"),
    ] {
        assert_eq!(names(held.search(query))[0], name, "{query}");
    }
    assert!(held.search("water ecole").is_empty() && held.search(" ?\t").is_empty());
}

#[test]
fn a_folder_is_listed_in_natural_order_and_in_portions() {
    let rows = [
        "c/Week 10/a",
        "c/Week 10/b",
        "c/Week 10/c",
        "c/Week 2/a",
        "c/a10",
        "c/a9",
        "d",
    ]
    .map(|name| row(name, ""));
    let (held, _folder) = catalogue_of(&rows, 2);
    let list = |after| {
        let Listed { entries, has_more } = held.list(b"c/", after, 3);
        (
            entries
                .iter()
                .map(|entry| format!("{} {}", entry.name.escape_ascii(), entry.size))
                .collect::<Vec<_>>()
                .join(","),
            has_more,
        )
    };
    assert_eq!(list(None), ("Week 2/ 10,Week 10/ 30,a9 10".into(), true));
    assert_eq!(list(Some(b"a9")), ("a10 10".into(), false));
}

#[test]
fn old_parts_serve_until_the_new_are_whole_and_a_damaged_one_is_given_up() {
    let (held, _folder) = catalogue_of(&[row("a", "Old")], 1);
    let old = held.held();
    let rows = [row("a", "New")];
    let new = ObjectRef::of(&catalogue::pack(&rows).unwrap());
    assert!(held.follow(&[new]).is_empty() && !held.is_complete() && held.search("old").len() == 1);
    add(&held, &rows);
    assert!(held.follow(&[new]).iter().eq(&old) && held.search("old").is_empty());
    fs::write(held.path(new), "damage").unwrap();
    assert!(held.search("new").is_empty() && held.follow(&[new]) == [new]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 24, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn leaping_and_cutting_short_lose_no_better_hit(titles in prop::collection::vec("[ab]{1,3}( [ab]{1,3}){0,2}", 300), query in "[ab]{1,2}( [ab]{1,2})?") {
        let rows: Vec<_> = titles.iter().enumerate().map(|(index, title)| row(&format!("{index:03}"), title)).collect();
        let rank = |title: &String| {
            let cost = |word: &str| match title.split(' ') {
                own if own.clone().any(|own| own == word) => Some(0),
                own if own.clone().any(|own| own.starts_with(word)) => Some(2),
                _ => title.contains(word).then_some(6),
            };
            Some((query.split(' ').map(cost).sum::<Option<u32>>()?, title.len()))
        };
        let mut expected: Vec<_> = titles.iter().filter_map(rank).collect();
        expected.sort_unstable();
        expected.truncate(50);
        let found = catalogue_of(&rows, 70).0.search(&query);
        prop_assert_eq!(found.iter().map(|row| rank(&row.title).unwrap()).collect::<Vec<_>>(), expected);
    }
}
