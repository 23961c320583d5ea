//! The tunings that are tried.

use crate::coding::{Coding, Repair};

#[derive(Clone, Copy)]
pub enum Schedule {
    /// Every file once a cycle, one after another.
    Flat,
    /// Each file repeats at an interval proportional to the square root of its size.
    /// The intervals ask for `load` times the link. The crate counts an interval from when an
    /// airing really began, so a load of exactly 1 leaves the link idle at times.
    SquareRoot { load: f64 },
}

pub struct Variant {
    pub name: String,
    pub schedule: Schedule,
    pub coding: Coding,
}

impl Variant {
    fn new(schedule: Schedule, coding: Coding, repair_name: &str) -> Self {
        let schedule_name = match schedule {
            Schedule::Flat => "flat".to_owned(),
            Schedule::SquareRoot { load } => format!("square root at load {load}"),
        };
        let code_name = match coding {
            Coding::NoCode => "no repair".to_owned(),
            Coding::ReedSolomon(_) => format!("Reed-Solomon {repair_name}"),
            Coding::RaptorQ(_) => format!("RaptorQ {repair_name}"),
        };
        Self {
            name: format!("{schedule_name}, {code_name}"),
            schedule,
            coding,
        }
    }

    fn uncoded(schedule: Schedule) -> Self {
        Self::new(schedule, Coding::NoCode, "")
    }

    fn with_share(schedule: Schedule, code: fn(Repair) -> Coding, share: f64) -> Self {
        Self::new(
            schedule,
            code(Repair::Share(share)),
            &format!("+{:.1}%", share * 100.0),
        )
    }
}

/// The tunings worth measuring for a site of `site_bytes` after gzip.
pub fn candidates(site_bytes: usize, loss: f64) -> Vec<Variant> {
    let square_root = |load| Schedule::SquareRoot { load };
    if loss == 0.0 {
        let schedules = [
            Schedule::Flat,
            square_root(1.0),
            square_root(1.05),
            square_root(1.1),
        ];
        return schedules.map(Variant::uncoded).into();
    }
    // One missed file holds up the whole site for a good part of a cycle.
    let for_whole_site = |cycles: f64| {
        let coding = Coding::ReedSolomon(Repair::MissCostsBytes(cycles * site_bytes as f64));
        Variant::new(
            Schedule::Flat,
            coding,
            &format!("fitted to a miss of {cycles} x the site"),
        )
    };
    // A miss adds a whole interval to a file's wait of half of one.
    let for_one_file = Coding::ReedSolomon(Repair::MissCostsFiles(2.0));
    vec![
        Variant::uncoded(Schedule::Flat),
        Variant::with_share(Schedule::Flat, Coding::ReedSolomon, 2.0 * loss),
        Variant::with_share(Schedule::Flat, Coding::RaptorQ, 5.0 * loss),
        for_whole_site(0.5),
        for_whole_site(2.0),
        Variant::with_share(square_root(1.05), Coding::ReedSolomon, 2.0 * loss),
        Variant::new(
            square_root(1.05),
            for_one_file,
            "fitted to a miss of 2 x the file",
        ),
    ]
}
