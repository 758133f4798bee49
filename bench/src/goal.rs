//! A bound that a figure should keep.

use std::fmt;

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl Goal {
    pub fn is_met_by(self, figure: f64) -> bool {
        figure.is_finite()
            && match self {
                Self::AtLeast(bound) => figure >= bound,
                Self::AtMost(bound) => figure <= bound,
                Self::Under(bound) => figure < bound,
            }
    }
}

impl fmt::Display for Goal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "≥ {bound:.2}"),
            Self::AtMost(bound) => write!(f, "≤ {bound:.2}"),
            Self::Under(bound) => write!(f, "< {bound}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_under_excludes_its_bound() {
        assert!(Goal::AtLeast(1.5).is_met_by(1.5) && !Goal::AtLeast(1.5).is_met_by(1.49));
        assert!(Goal::AtMost(1.0).is_met_by(1.0) && !Goal::AtMost(1.0).is_met_by(1.01));
        assert!(Goal::Under(5.0).is_met_by(4.99) && !Goal::Under(5.0).is_met_by(5.0));
    }

    #[test]
    fn a_ratio_to_zero_meets_nothing() {
        assert!(!Goal::AtLeast(1.5).is_met_by(f64::INFINITY));
        assert!(!Goal::AtMost(1.0).is_met_by(f64::NAN));
    }
}
