//! Medians and percentiles. Each panics on no samples.

/// The middle sample, or the mean of the middle two.
pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() - 1) / 2].midpoint(samples[samples.len() / 2])
}

/// The 99th percentile by nearest rank, so always a sample that was seen.
pub fn p99(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[(samples.len() * 99).div_ceil(100) - 1]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn median_ignores_order_and_outliers() {
        assert_eq!(median(vec![900.0, 1.0, 2.0]), 2.0);
        assert_eq!(median(vec![4.0, 900.0, 1.0, 2.0]), 3.0);
        assert_eq!(median(vec![7.0]), 7.0);
    }

    #[test]
    fn p99_leaves_one_sample_in_a_hundred_above_it() {
        assert_eq!(p99((1..=1000).rev().map(f64::from).collect()), 990.0);
    }

    #[test]
    fn p99_of_few_samples_is_the_largest() {
        assert_eq!(p99(vec![3.0, 1.0, 2.0]), 3.0);
    }
}
