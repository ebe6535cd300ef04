//! A limit on records a second.

use schemars::JsonSchema;
use serde::Deserialize;

/// Records a second, above 0. It may be a fraction.
#[derive(Clone, Copy, Debug, Deserialize, JsonSchema)]
#[serde(try_from = "f64")]
pub struct Rate(f64);

impl TryFrom<f64> for Rate {
    type Error = &'static str;

    fn try_from(rate: f64) -> Result<Self, Self::Error> {
        let valid = rate > 0.0 && rate.is_finite();
        valid.then_some(Self(rate)).ok_or("a rate must be above 0; leave the option out for no limit")
    }
}

impl From<Rate> for f64 {
    fn from(rate: Rate) -> Self {
        rate.0
    }
}
