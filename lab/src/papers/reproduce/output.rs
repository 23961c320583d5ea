//! The findings as a web page, files, JSON and text.

use std::path::Path;

use askama::Template;
use serde_json::{Value, json};

use super::Paper;
use super::claim::{Agreement, Claim};
use super::runner::Findings;
use crate::report::{Folder, Table};

pub(super) struct Chapter {
    pub(super) paper: Paper,
    pub(super) findings: Findings,
}

#[derive(Template)]
#[template(path = "reproduce.html")]
pub(super) struct Report {
    pub(super) seed: u64,
    pub(super) quick: bool,
    pub(super) chapters: Vec<Chapter>,
}

fn result(holds: bool) -> &'static str {
    if holds { "holds" } else { "FAILS" }
}

impl Report {
    pub(super) fn write(&self, folder: &Folder) -> anyhow::Result<()> {
        for Chapter { paper, findings } in &self.chapters {
            for (name, plot) in &findings.plots {
                folder.write(&format!("{}-{name}.svg", paper.name), plot.to_svg()?)?;
                folder.write(
                    &format!("{}-{name}.csv", paper.name),
                    plot.to_table().to_csv()?,
                )?;
            }
        }
        let mut table = Table::new([
            "id",
            "setting",
            "paper",
            "measured",
            "required",
            "result",
            "agreement",
        ]);
        for claim in self.claims() {
            for check in &claim.checks {
                let (measured, required) = (&check.measured, &check.required);
                table.push([
                    claim.id,
                    claim.setting,
                    claim.paper,
                    measured,
                    required,
                    result(check.holds),
                    claim.result(),
                ]);
            }
        }
        folder.write("claims.csv", table.to_csv()?)?;
        folder.write("index.html", self.render()?)
    }

    pub(super) fn to_json(&self) -> Value {
        let claim = |claim: &Claim| {
            json!({
                "id": claim.id,
                "setting": claim.setting,
                "paper": claim.paper,
                "measured": claim.measured(),
                "holds": claim.holds(),
                "agreement": claim.agreement,
                "checks": claim.checks,
            })
        };
        let remarks = self
            .chapters
            .iter()
            .flat_map(|chapter| &chapter.findings.remarks);
        json!({
            "seed": self.seed,
            "quick": self.quick,
            "claims": self.claims().map(claim).collect::<Vec<_>>(),
            "reported": remarks.collect::<Vec<_>>(),
        })
    }

    pub(super) fn to_text(&self, folder: &Path) -> String {
        let mut table = Table::new(["id", "result", "measured"]);
        for claim in self.claims() {
            let (mut id, mut verdict) = (claim.id, claim.result());
            for check in &claim.checks {
                let measured = if check.holds {
                    &check.measured
                } else {
                    &format!("{} (required: {})", check.measured, check.required)
                };
                table.push([
                    std::mem::take(&mut id),
                    std::mem::take(&mut verdict),
                    measured,
                ]);
            }
        }
        let page = folder.join("index.html");
        format!("{table}\n\n{}. See {}", self.summary(), page.display())
    }

    /// An error if any claim fails.
    pub(super) fn verdict(&self) -> anyhow::Result<()> {
        let failed: Vec<_> = self
            .claims()
            .filter(|claim| !claim.holds())
            .map(|claim| claim.id)
            .collect();
        anyhow::ensure!(
            failed.is_empty(),
            "these claims do not hold: {}",
            failed.join(", ")
        );
        Ok(())
    }

    fn summary(&self) -> String {
        let count = |agreement| {
            self.claims()
                .filter(|claim| claim.holds() && claim.agreement == agreement)
                .count()
        };
        let [matching, directed, other] = [
            Agreement::Matches,
            Agreement::Direction,
            Agreement::NotReproduced,
        ]
        .map(count);
        let all = self.claims().count();
        let failed = match all - matching - directed - other {
            0 => String::new(),
            failed => format!("; {failed} failed the lab's own checks"),
        };
        format!(
            "Of {all} claims, {matching} match the paper, {directed} agree in direction only, and {other} do not reproduce{failed}"
        )
    }

    fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.chapters
            .iter()
            .flat_map(|chapter| &chapter.findings.claims)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_claim_that_fails_is_shown_and_fails_the_run() {
        let mut findings = Findings::default();
        findings.claim(Claim::new("X1", "", "").below("wait", &[1.0], &[2.0]));
        findings.claim(Claim::new("X2", "", "").below("wait", &[3.0], &[2.0]));
        findings.plot("waits", crate::report::Plot::new("Waits", "x", "y"));
        let chapters = vec![Chapter {
            paper: super::super::kim::PAPER,
            findings,
        }];
        let report = Report {
            seed: 1,
            quick: false,
            chapters,
        };
        assert_eq!(
            report.verdict().unwrap_err().to_string(),
            "these claims do not hold: X2"
        );
        assert_eq!(report.to_json()["claims"][1]["holds"], false);
        assert!(
            report
                .to_text(Path::new("out"))
                .contains("X2  FAILS           wait: 3 (required: below 2)")
        );

        let out = tempfile::tempdir().unwrap();
        report.write(&Folder::create(out.path()).unwrap()).unwrap();
        let read = |name| std::fs::read_to_string(out.path().join(name)).unwrap();
        assert!(
            read("index.html")
                .contains("1 agree in direction only, and 0 do not reproduce; 1 failed")
        );
        assert!(read("index.html").contains(r#"<img src="kim-waits.svg""#));
        assert!(read("kim-waits.svg").contains("Waits"));
        assert!(read("claims.csv").ends_with("X2,,,wait: 3,below 2,FAILS,FAILS\n"));
    }
}
