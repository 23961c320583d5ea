//! The types that browsers insist on.

use super::Station;

#[test]
fn sound_video_subtitles_fonts_and_modules_have_the_types_that_browsers_take() {
    let expected = [
        ("m4a", "audio/mp4"),
        ("M4B", "audio/mp4"),
        ("mp3", "audio/mpeg"),
        ("opus", "audio/ogg"),
        ("flac", "audio/flac"),
        ("m4v", "video/mp4"),
        ("webm", "video/webm"),
        ("ts", "video/mp2t"),
        ("m4s", "video/iso.segment"),
        ("m3u8", "application/vnd.apple.mpegurl"),
        ("vtt", "text/vtt"),
        ("ttml", "application/ttml+xml"),
        ("ttf", "font/ttf"),
        ("woff2", "font/woff2"),
        ("mjs", "text/javascript"),
        ("wasm", "application/wasm"),
        ("svgz", "image/svg+xml; content-encoding=gzip"),
    ];
    let mut station = Station::new();
    for (extension, _) in expected {
        station.write(&format!("site/a.{extension}"), b"\x1f\x8b");
    }
    station.start("--pages ~/site");
    for (extension, media_type) in expected {
        let aired = station.aired(&format!("a.{extension}")).unwrap();
        assert_eq!(aired.media_type, media_type, "{extension}");
    }
}
