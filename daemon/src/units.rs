//! Rates, sizes, shares and durations as people type and read them.

use std::time::Duration;

use bdisk_protocol::Rate;

/// Reads `256kbps`, `2Mbps` or `1.5gbit`: always bits, in powers of 1000, in any letter case.
pub fn parse_rate(text: &str) -> Result<Rate, String> {
    const ADVICE: &str = "write a rate in bits, such as 256kbps, 2Mbps or 1.5gbit";
    let lower = text.trim().to_ascii_lowercase();
    let unit_start = lower.find(|c: char| c.is_ascii_alphabetic());
    let (number, unit) = lower.split_at(unit_start.unwrap_or(lower.len()));
    let number: f64 = number.trim().parse().map_err(|_| ADVICE)?;
    let prefix = ["bps", "bit/s", "bits", "bit"]
        .iter()
        .find_map(|suffix| unit.strip_suffix(suffix));
    let scale = match prefix {
        Some("") => 1.0,
        Some("k") => 1e3,
        Some("m") => 1e6,
        Some("g") => 1e9,
        _ => return Err(ADVICE.into()),
    };
    Rate::from_bits_per_second((number * scale).round() as u64)
        .ok_or_else(|| format!("the rate must lie between {} and {}", Rate::MIN, Rate::MAX))
}

/// Reads `512KiB`, `64MB` or a plain number of bytes.
pub fn parse_size(text: &str) -> Result<u64, String> {
    match text.trim().parse::<bytesize::ByteSize>() {
        Ok(size) if size.as_u64() < 1 << 60 => Ok(size.as_u64()),
        Ok(_) => Err("that size is too large".into()),
        Err(_) => Err("write a size such as 512KiB, 64MB or 1000000".into()),
    }
}

/// Reads `5%` as 0.05. A bare number other than 0 is refused, since `1` could mean either.
pub fn parse_share(text: &str) -> Result<f64, String> {
    let text = text.trim();
    let percent = text.strip_suffix('%').or((text == "0").then_some(text));
    match percent.map(|number| number.trim().parse::<f64>()) {
        Some(Ok(percent)) if (0.0..=100.0).contains(&percent) => Ok(percent / 100.0),
        _ => Err("write a share between 0% and 100%, such as 5%".into()),
    }
}

/// Reads `90s`, `10m` or `1h 30m`, up to ten years.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const LONGEST: Duration = Duration::from_secs(10 * 366 * 24 * 3600);
    match humantime::parse_duration(text) {
        Ok(duration) if duration <= LONGEST => Ok(duration),
        Ok(_) => Err("that is longer than ten years".into()),
        Err(error) => Err(format!("{error}; write a time such as 90s or 10m")),
    }
}

/// A size for people, such as `10.4 MB`.
pub fn show_size(bytes: u64) -> String {
    bytesize::ByteSize::b(bytes).display().si().to_string()
}

/// A time for people, such as `35 ms`, `12.4 s` or `3.2 h`.
pub fn show_seconds(seconds: f64) -> String {
    match seconds {
        ..0.01 => format!("{:.1} ms", seconds * 1e3),
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        ..100.0 => format!("{seconds:.1} s"),
        ..7200.0 => format!("{seconds:.0} s"),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_bits_in_powers_of_a_thousand() {
        let bits = |text| parse_rate(text).map(Rate::bits_per_second);
        assert_eq!(bits("256kbps"), Ok(256_000));
        assert_eq!(bits("2MBPS"), Ok(2_000_000));
        assert_eq!(bits("1.5 gbit"), Ok(1_500_000_000));
        assert_eq!(bits("9600bit/s"), Ok(9600));
        for wrong in [
            "", "256", "256k", "0kbps", "-1Mbps", "fast", "1e9bps", "9999gbps",
        ] {
            assert!(bits(wrong).is_err(), "{wrong}");
        }
    }

    #[test]
    fn sizes_shares_and_durations_need_sensible_units() {
        assert_eq!(parse_size("512KiB"), Ok(524_288));
        assert_eq!(parse_size("64MB"), Ok(64_000_000));
        assert_eq!(parse_size("0"), Ok(0));
        assert!(parse_size("-1").is_err() && parse_size("99999PB").is_err());
        assert_eq!(parse_share("5%"), Ok(0.05));
        assert_eq!(parse_share("0"), Ok(0.0));
        assert!(parse_share("5").is_err() && parse_share("nan%").is_err());
        assert_eq!(parse_duration("10m"), Ok(Duration::from_secs(600)));
        assert!(parse_duration("5").is_err() && parse_duration("100y").is_err());
    }
}
