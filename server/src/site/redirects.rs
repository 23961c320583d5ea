//! Reading `_redirects`, as Netlify defines it.

use bdisk_protocol::address::Rule;
use bdisk_protocol::limits::MAX_RULES;
use bdisk_trace::printable;
use encoding_rs::UTF_8;
use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};

use super::links::is_outside;

pub(super) const NAME: &str = "_redirects";
/// Bounds the file, and so the shard that the rules air in.
pub(super) const MAX_LEN: usize = 256 << 10;
const MAX_LINE_LEN: usize = 4096;

/// The rules that can work here, and a line on each of the others.
pub(super) fn parse(content: &[u8], has_file: impl Fn(&Rule) -> bool) -> (Vec<Rule>, Vec<String>) {
    let (mut rules, mut faults) = (Vec::new(), Vec::new());
    let text = UTF_8
        .decode(&content[..content.len().min(MAX_LEN)])
        .0
        .replace("\r\n", "\n");
    let mut lines: Vec<&str> = text.split(['\n', '\r']).collect();
    if content.len() > MAX_LEN {
        lines.pop();
        faults.push(format!(
            "{NAME} is longer than 256 KiB, and is read up to line {}",
            lines.len()
        ));
    }
    for (number, line) in (1..).zip(lines) {
        let words: Vec<&str> = line
            .split_whitespace()
            .take_while(|word| !word.starts_with('#'))
            .collect();
        let fault = match parse_rule(&words) {
            _ if words.is_empty() => continue,
            _ if rules.len() == MAX_RULES => {
                faults.push(format!(
                    "{NAME} has more than {MAX_RULES} rules, and is read up to line {}",
                    number - 1
                ));
                break;
            }
            _ if line.len() > MAX_LINE_LEN => "is left out: it is too long",
            Ok((mut rule, is_forced)) => {
                rule.simplify_placeholders();
                rule.to = utf8_percent_encode(&rule.to, CONTROLS).to_string();
                let is_shadowed = is_forced && has_file(&rule);
                rules.push(rule);
                if !is_shadowed {
                    continue;
                }
                "is forced, but a file of the same name is always served"
            }
            Err(fault) => fault,
        };
        let excerpt = printable(&line.as_bytes()[..line.len().min(120)]);
        faults.push(format!(
            "{NAME}, line {number} (`{}`) {fault}",
            excerpt.trim()
        ));
    }
    (rules, faults)
}

/// Also says whether it is forced.
fn parse_rule(words: &[&str]) -> Result<(Rule, bool), &'static str> {
    const NO_RULE: &str = "is left out: a rule is a path, a target and perhaps a status";
    let (&from, rest) = words.split_first().ok_or(NO_RULE)?;
    let is_parameter =
        |word: &&&str| word.contains('=') && !word.starts_with('/') && !is_outside(word);
    let (query, rest) = rest.split_at(rest.iter().take_while(is_parameter).count());
    // In `/a 404 302`, the first number is a target all the same.
    let lacks_target = rest.first().is_some_and(|word| is_status(word))
        && !rest.get(1).is_some_and(|word| is_status(word));
    let own_path;
    let (to, rest) = if lacks_target {
        own_path = forward_target(from, rest[0])?;
        (own_path.as_str(), rest)
    } else {
        let (&to, rest) = rest.split_first().ok_or(NO_RULE)?;
        (to, rest)
    };
    let (status, conditions) = match rest.split_first() {
        Some((&status, conditions)) if !status.contains('=') => (status, conditions),
        _ => ("301", rest),
    };
    // Forcing changes nothing in a rule that sends each address to itself.
    let is_forced = status.ends_with('!') && !lacks_target;
    let status = status.trim_end_matches('!').parse().map_err(|_| NO_RULE)?;
    let host = to.split('/').nth(2).filter(|_| is_outside(to));
    let fault = match status {
        _ if is_outside(from) => "needs a server: it is for another host name",
        _ if !from.starts_with('/')
            || to.starts_with("//")
            || (host.is_none()
                && to
                    .split('/')
                    .next()
                    .is_some_and(|start| start.find(':') > Some(0))) =>
        {
            NO_RULE
        }
        _ if !conditions.is_empty() => "needs a server: it has a condition",
        _ if to.starts_with("/.netlify/") => "needs a server: it calls a function",
        _ if host.is_some_and(|host| {
            host.is_empty()
                || host
                    .split(':')
                    .skip(1)
                    .any(|port| port.parse::<u16>().is_err())
        }) =>
        {
            "is left out: a request must not choose the host"
        }
        _ if from.trim_end_matches('*').contains('*') => {
            "is left out: a * can stand only at the end"
        }
        200 | 400..500 if host.is_some() => "needs a server: it fetches from another host",
        200 | 301..=303 | 307 | 308 | 400..500 => "",
        _ => "is left out: its status is no redirect, rewrite or error",
    };
    let pair = |word: &&str| {
        word.split_once('=')
            .map(|(name, value)| (name.into(), value.into()))
    };
    let rule = Rule {
        from: percent_decode_str(from.trim_start_matches('/')).collect(),
        query: query.iter().filter_map(pair).collect(),
        to: to.into(),
        status,
    };
    if fault.is_empty() {
        Ok((rule, is_forced))
    } else {
        Err(fault)
    }
}

fn is_status(word: &str) -> bool {
    matches!(word.trim_end_matches('!').parse(), Ok(100..600_u16))
}

/// The target of a rule that names none. Netlify allows that only as in `/admin/* 200`, which
/// serves the folder's own files and keeps later rules away from its addresses.
fn forward_target(from: &str, status: &str) -> Result<String, &'static str> {
    match from.strip_suffix("/*") {
        Some(folder) if status.trim_end_matches('!') == "200" => Ok(format!("{folder}/:splat")),
        _ => Err("is left out: it has a status but no target"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rules_that_need_a_server_are_named_and_the_others_kept() {
        let text = "\u{feff}# comment\r\n/a%20b\t/é # why\r\n/s id=:id /i/:id 302\n/f /g 301!\n/api/* https://api.example/:splat 200\n\
            / /de 302 Language=de\nhttps://old.example/* /:splat\n/x https://:splat\n/lonely\n/j javascript:x\n/* /index.html 200";
        let (rules, faults) = parse(text.as_bytes(), |rule| rule.from == b"f");
        let kept: Vec<_> = rules
            .iter()
            .map(|rule| (&rule.from[..], rule.query.len(), &*rule.to, rule.status))
            .collect();
        assert_eq!(
            kept,
            [
                (&b"a b"[..], 0, "/%C3%A9", 301),
                (b"s", 1, "/i/:id", 302),
                (b"f", 0, "/g", 301),
                (b"*", 0, "/index.html", 200)
            ]
        );
        assert_eq!(faults.len(), 7);
        assert!(
            (4..)
                .zip(&faults)
                .all(|(line, fault)| fault.contains(&format!("line {line} ")))
        );
    }

    #[test]
    fn a_status_is_never_taken_for_the_target() {
        let text = "/admin/* 200\n/:lang/a%20b/* 200!\n/year 2024\n/lost 404 302\n\
            /admin 200\n/gone/* 410\n/old 301!\n/staff/* 200! Role=admin";
        let (rules, faults) = parse(text.as_bytes(), |_| true);
        let kept: Vec<_> = rules.iter().map(|rule| (&*rule.to, rule.status)).collect();
        assert_eq!(
            kept,
            [
                ("/admin/:splat", 200),
                ("/:lang/a%20b/:splat", 200),
                ("2024", 301),
                ("404", 302)
            ]
        );
        assert_eq!(faults.len(), 4, "{faults:?}");
        assert!(faults[..3].iter().all(|fault| fault.contains("no target")));
        assert!(faults[3].contains("condition"));
    }

    #[test]
    fn placeholders_air_under_names_that_every_receiver_fills_in() {
        let text = "/u/:user/:user-id/:p0/:año q=:a.b /:user-id-:user/:p0/:p1/:año?q=:a.b";
        let (rules, _) = parse(text.as_bytes(), |_| false);
        assert_eq!(rules[0].from, b"u/:user/:p2/:p0/:p3");
        assert_eq!(rules[0].query, [("q".into(), ":p4".into())]);
        assert_eq!(rules[0].to, "/:p2-:user/:p0/:p1/:p3?q=:p4");
    }

    #[test]
    fn a_file_beyond_the_limits_is_read_as_far_as_they_go() {
        for (line, count) in [
            (String::from("/a /b\n"), MAX_RULES),
            (format!("/a /{}\n", "b".repeat(1019)), 256),
        ] {
            let (rules, faults) = parse(line.repeat(6000).as_bytes(), |_| false);
            assert_eq!((rules.len(), faults.len()), (count, 1));
        }
    }
}
