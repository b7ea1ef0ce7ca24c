//! The normal distribution, and intervals for rates.

/// By bisection, for a test that holds from some point on.
pub(crate) fn first_where((low, high): (f64, f64), holds: impl Fn(f64) -> bool) -> f64 {
    let halve = |(low, high): (f64, f64), _| {
        let middle = low.midpoint(high);
        if holds(middle) { (low, middle) } else { (middle, high) }
    };
    (0..32).fold((low, high), halve).1
}

/// Börjesson and Sundberg's approximation, good to 0.3% of the value.
pub(crate) fn normal_tail(x: f64) -> f64 {
    let upper = (-x * x / 2.0).exp() / std::f64::consts::TAU.sqrt() / (0.661 * x.abs() + 0.339 * (x * x + 5.51).sqrt());
    if x < 0.0 { 1.0 - upper } else { upper }
}

/// How many standard deviations above the mean this share of a normal distribution lies.
pub(crate) fn normal_deviate(share: f64) -> f64 {
    first_where((-10.0, 10.0), |x| normal_tail(x) <= share)
}

/// Wilson's 95% interval of a rate seen in so many independent trials. It has a width even if the rate is zero.
pub fn rate_interval(rate: f64, trials: f64) -> (f64, f64) {
    let pull = 1.96 * 1.96 / trials;
    let reach = (pull * rate * (1.0 - rate) + pull * pull / 4.0).sqrt();
    let end = |sign: f64| ((rate + pull / 2.0 + sign * reach) / (1.0 + pull)).clamp(0.0, 1.0);
    (end(-1.0).min(rate), end(1.0).max(rate))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_and_deviates_are_those_of_the_tables() {
        let near = |found: f64, known: f64| (found - known).abs() < 0.002;
        let (low, high) = rate_interval(0.1, 100.0);
        assert!(near(low, 0.0552) && near(high, 0.1744), "{low} {high}");
        assert!(near(rate_interval(0.0, 4.0).1, 0.4899));
        assert!(near(normal_deviate(0.025), 1.96) && near(normal_deviate(0.001), 3.0902));
    }
}
