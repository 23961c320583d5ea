use proptest::prelude::*;

use super::*;

struct Site(Vec<&'static str>, Addressing);

impl Names for Site {
    fn held(&self, path: &SitePath) -> Result<Held, Unknown> {
        let has = |prefix: &str| {
            self.0
                .iter()
                .any(|name| name.strip_prefix(prefix).map(str::as_bytes) == Some(path.as_bytes()))
        };
        Ok(match (has(""), has("listing:")) {
            (true, _) => Held::File,
            (_, true) => Held::Listing,
            _ => Held::Nothing,
        })
    }

    fn unfold(&self, folded: &[u8]) -> Result<Option<SitePath>, Unknown> {
        let found = self
            .0
            .iter()
            .find(|name| self.1.ignores_case && fold(name.as_bytes()) == folded);
        Ok(found.map(|&name| SitePath::new(name).unwrap()))
    }

    fn base(&self) -> &[u8] {
        &self.1.base
    }

    fn rules(&self) -> Result<&[Rule], Unknown> {
        Ok(&self.1.rules)
    }
}

fn rule(from: &str, to: &str, status: u16) -> Rule {
    Rule {
        from: from.into(),
        query: Vec::new(),
        to: to.into(),
        status,
    }
}

fn check(site: &Site, cases: &[(&str, &str)]) {
    for (target, expected) in cases {
        let answer = match resolve(site, &Address::parse(target.as_bytes()).unwrap()).unwrap() {
            Resolved::File(path) => String::from_utf8_lossy(path.as_bytes()).into(),
            Resolved::Moved(status, location) => format!("{status} {location}"),
            Resolved::Absent(status, Some(page)) => format!("{status} {page}"),
            Resolved::Absent(status, None) => status.to_string(),
            other => format!("{other:?}"),
        };
        assert_eq!(answer, *expected, "{target}");
    }
}

#[test]
fn an_exact_name_comes_before_every_other_spelling() {
    let files = vec![
        "a",
        "a.html",
        "a?x=1",
        "B.html",
        "b.html",
        "c.html",
        "c/index.html",
        "d.html",
        "listing:d/index.html",
        "e\u{301}/Index.HTM",
        "p.php?to=a%2Fb c.html",
    ];
    let site = Site(
        files,
        Addressing {
            ignores_case: true,
            rules: vec![rule("a", "/b", 301)],
            ..Addressing::default()
        },
    );
    check(
        &site,
        &[
            ("/a?x=1", "a"),
            ("/B.html", "B.html"),
            ("/b", "b.html"),
            ("/c", "Folder"),
            ("/d", "d.html"),
            ("/d/", "d/index.html"),
            ("/%C3%89/", "e\u{301}/Index.HTM"),
            ("/%C3%89", "Folder"),
            ("/p.php?to=a/b%20c", "p.php?to=a%2Fb c.html"),
            ("/p.php", "404"),
        ],
    );
}

#[test]
fn rules_match_in_order_and_fill_in_their_placeholders() {
    let by_query = Rule {
        query: vec![("id".into(), ":id".into())],
        ..rule("store", "/item/:id", 302)
    };
    let rules = vec![
        rule("old/", "/new#top", 301),
        rule("news/:year/:month", "/blog/:month-:year", 308),
        by_query,
        rule("docs/*", "https://docs.example/v2/:splat", 302),
        rule("closed/*", "/closed.html", 410),
        rule("ping", "/pong", 302),
        rule("pong", "/ping", 302),
        rule("more/*", "/more/more/:splat", 301),
        rule("lost", "/nowhere", 200),
        rule("*", "/app", 200),
    ];
    let site = Site(
        vec!["app/index.html", "closed.html", "404.html"],
        Addressing {
            rules,
            ..Addressing::default()
        },
    );
    check(
        &site,
        &[
            ("/old?a=b", "301 /new?a=b#top"),
            ("/news/2020/a%20b/", "308 /blog/a%20b-2020"),
            ("/news/2020", "app/index.html"),
            ("/store?x&id=a%2F7", "302 /item/a%2F7"),
            ("/store", "app/index.html"),
            ("/docs", "302 https://docs.example/v2/"),
            ("/docs/a/b/", "302 https://docs.example/v2/a/b/"),
            ("/closed/x", "410 closed.html"),
            ("/ping", "Loop"),
            ("/more/x", "Loop"),
            ("/lost", "404 404.html"),
            ("/", "app/index.html"),
        ],
    );
}

#[test]
fn a_placeholder_may_have_any_name_and_the_longest_is_filled_in() {
    let by_query = Rule {
        query: vec![("id".into(), ":item-id".into())],
        ..rule("store", "/item/:item-id.html", 302)
    };
    let rules = vec![
        rule("u/:user/:user-id", "/:user-id/:user-x/:user-ids", 301),
        by_query,
    ];
    let addressing = Addressing {
        rules,
        ..Addressing::default()
    };
    check(
        &Site(Vec::new(), addressing),
        &[
            ("/u/ann/7", "301 /7/ann-x/ann-ids"),
            ("/store?id=7", "302 /item/7.html"),
        ],
    );
}

#[test]
fn a_sub_path_holds_the_whole_site_and_its_rules() {
    let addressing = Addressing {
        base: b"v1/docs/".into(),
        rules: vec![rule("old", "/new", 301)],
        ..Addressing::default()
    };
    check(
        &Site(
            vec!["index.html", "new.html", "listing:d/index.html"],
            addressing,
        ),
        &[
            ("/v1/docs", "Folder"),
            ("/v1/docs/", "index.html"),
            ("/v1/docs/new", "new.html"),
            ("/v1/docs/old", "301 /v1/docs/new"),
            ("/v1/docs/d", "Folder"),
            ("/new", "new.html"),
            ("/v1/new", "404"),
        ],
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: prop::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_request_steers_a_rule_to_another_host(
        path in "(/|%2F|%5C|\\\\|%09|@|:|\\.|x){0,8}",
        to in prop::sample::select(vec!["/:splat", ":splat", "/:q/:splat", "https://own.example:splat", "https://own.example/:q"]),
    ) {
        let rule = Rule { query: vec![("q".into(), ":q".into())], ..rule("go*", to, 302) };
        let address = Address::parse(format!("/go{path}?q={path}").as_bytes());
        if let Some(target) = address.ok().and_then(|address| rule.target(address.name(), &address)) {
            let is_local = target.starts_with('/') && !target[1..].starts_with(['/', '\\', '\t']);
            prop_assert!(is_local || target == to || target.starts_with("https://own.example/"), "{}", target);
        }
    }
}
