//! What a document waits for, and what is fetched with it.

use super::{Station, noise};

/// Airs `texts`, and `blobs`, which each fill pages of their own.
fn air(texts: &[(&str, &str)], blobs: &[&str]) -> Station {
    let mut station = Station::new();
    for (name, text) in texts {
        station.write(&format!("site/{name}"), text);
    }
    for (seed, name) in blobs.iter().enumerate() {
        station.write(&format!("site/{name}"), noise(seed, 5000));
    }
    station.start("--pages ~/site --page-size 4000");
    station
}

#[test]
fn small_objects_block_their_document_and_frames_and_large_objects_do_not() {
    let front = "Text<object data=a.svg></object><embed src=b.pdf><iframe src=c.pdf></iframe>";
    let mut station = air(&[("index.html", front)], &["a.svg", "b.pdf", "c.pdf"]);
    let embeds = station.embeds_of("index.html");
    assert_eq!(embeds.blocking, station.pages_of(&["a.svg", "b.pdf"]));
    assert_eq!(embeds.late, station.pages_of(&["c.pdf"]));
    station.write("site/b.pdf", noise(9, 1_200_000));
    station.update();
    assert_eq!(
        station.embeds_of("index.html").blocking,
        station.pages_of(&["a.svg"])
    );
}

#[test]
fn each_bundlers_chunks_are_fetched_with_the_page_and_block_nothing() {
    let module = "<script type=module src=/app/main.js></script>";
    let plain = "<script src=/app/main.js></script>";
    let inline = r#"<script>a.src=p+"app/"+({}[e]||e)+"."+{3:"0fa1c2d3"}[e]+".chunk.js"</script>"#;
    let cases: [(&str, &str, &[&str]); 10] = [
        (module, "import('./a.js')", &["app/a.js"]),
        (plain, "import(`./a.js`)", &["app/a.js"]),
        (
            module,
            r#"const m={f:["app/About-B_x9.js","app/About-Cq.css"]}"#,
            &["app/About-B_x9.js", "app/About-Cq.css"],
        ),
        (
            plain,
            r#"n.u=e=>"js/"+e+"."+{12:"3f9c01aa",87:"b20b7c11"}[e]+".chunk.js",n.k=e=>e+"."+{12:"77aa00ff"}[e]+".css""#,
            &[
                "js/12.3f9c01aa.chunk.js",
                "js/87.b20b7c11.chunk.js",
                "css/12.77aa00ff.css",
            ],
        ),
        (
            plain,
            "u = (id) => `${({\n \"a\": \"about\",\n 7: \"shop\",\n})[id]}.bundle.js`",
            &["app/about.bundle.js", "app/shop.bundle.js"],
        ),
        (
            plain,
            r#"n.u=e=>e+".main.js";n.e(431).then(f)"#,
            &["app/431.main.js"],
        ),
        (plain, "load(base + 'lang/de.js?v=2')", &["lib/lang/de.js"]),
        (inline, "", &["app/3.0fa1c2d3.chunk.js"]),
        ("<script>import('./app/a.js')</script>", "", &["app/a.js"]),
        ("<link rel=prefetch href=app/a.js>", "", &["app/a.js"]),
    ];
    for (front, script, chunks) in cases {
        let texts = [("index.html", front), ("app/main.js", script)];
        let station = air(
            &texts,
            &[chunks, &["app/unused.min.js", "z/de.js"]].concat(),
        );
        let embeds = station.embeds_of("index.html");
        assert_eq!(embeds.late, station.pages_of(chunks), "{front} {script}");
        assert!(
            embeds
                .blocking
                .is_subset(&station.pages_of(&["app/main.js"]))
        );
    }
}

/// An app of `count` chunks of 30 kB, each named by the one before, in a site of other files.
fn app(text: &str, count: usize) -> Station {
    let mut station = Station::new();
    station.write(
        "site/index.html",
        format!("<script src=0.js></script>{text}"),
    );
    for number in 0..=count {
        let script = [
            format!("'{}.js';\n", number + 1).into(),
            noise(number, 30_000),
        ]
        .concat();
        station.write(&format!("site/{number}.js"), script);
    }
    for number in 0..20 {
        station.write(
            &format!("site/other/{number}.bin"),
            noise(1000 + number, 30_000),
        );
    }
    station.start("--pages ~/site --page-size 32KiB");
    station
}

#[test]
fn an_apps_chunks_air_as_often_as_its_page() {
    let station = app("Loading", 6);
    let period = |name| {
        station
            .plan()
            .period(*station.pages_of(&[name]).first().unwrap())
    };
    assert!(period("6.js") < 1.3 * period("index.html"));
    assert!(period("other/0.bin") > 1.5 * period("6.js"));
}

#[test]
fn a_document_with_text_takes_few_chunks() {
    assert_eq!(app("", 40).embeds_of("index.html").late.len(), 40);
    let station = app(&"word ".repeat(100), 40);
    assert_eq!(station.embeds_of("index.html").late.len(), 17);
}

#[test]
fn a_large_file_that_a_manual_merely_names_is_not_fetched_with_it() {
    let text = "word ".repeat(100);
    for (script, is_fetched) in [
        ("path = 'search.js'", false),
        ("__vite__deps = ['search.js']", true),
    ] {
        let mut station = Station::new();
        station.write(
            "site/index.html",
            format!("<script>{script}</script>{text}"),
        );
        station.write("site/search.js", noise(1, 40_000));
        station.start("--pages ~/site --page-size 32KiB");
        assert_eq!(station.embeds_of("index.html").late.is_empty(), !is_fetched);
    }
}
