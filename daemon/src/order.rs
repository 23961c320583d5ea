//! The order in which people expect names.

/// Sorts without regard to case, and numbers by value: `Week 2` before `week 10`.
pub fn natural(name: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let (text, mut key) = (String::from_utf8_lossy(name).to_lowercase(), Vec::new());
    for run in (text.as_bytes()).chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit()) {
        let zeros = run.iter().take_while(|&&digit| digit == b'0').count();
        if run[0].is_ascii_digit() {
            key.extend([b'0', (run.len() - zeros).min(255) as u8]);
        }
        key.extend(&run[zeros..]);
    }
    (key, name.into())
}

#[cfg(test)]
mod tests {
    #[test]
    fn numbers_sort_by_value_and_case_does_not_count() {
        let sorted = [
            "0", "a", "B", "Week 2", "week 03", "Week 10", "Week 10b", "Weekend",
        ];
        assert!(sorted.is_sorted_by_key(|name| super::natural(name.as_bytes())));
    }
}
