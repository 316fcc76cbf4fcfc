//! The closed forms are from Long and Pâris, "On Improving the Availability of Replicated Files", section 4.

use super::Scheme::*;
use super::*;

const RATIOS: [f64; 7] = [1e-6, 0.001, 0.05, 0.2, 1.0, 7.0, 1000.0];

fn solve(scheme: Scheme, copies: usize, witnesses: usize, ratio: f64) -> Shares {
    Group { scheme, copies, witnesses }.solve(ratio)
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!((found / expected - 1.0).abs() < 1e-12, "{found:e} is not {expected:e}");
}

/// The coefficients start with the constant.
fn polynomial(coefficients: &[i32], ratio: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |sum, coefficient| sum * ratio + f64::from(*coefficient))
}

#[test]
fn a_ratio_of_one_in_twenty_gives_the_known_figures() {
    let figures = [
        (Voting, 3, "0.993413238"),
        (AvailableCopy, 2, "0.995572832"),
        (AvailableCopy, 3, "0.999681573"),
        (AvailableCopy, 4, "0.999979694"),
        (NaiveAvailableCopy, 2, "0.993413238"),
        (NaiveAvailableCopy, 3, "0.999403353"),
        (NaiveAvailableCopy, 4, "0.999955901"),
    ];
    for (scheme, copies, figure) in figures {
        assert_eq!(format!("{:.9}", solve(scheme, copies, 0, 0.05).availability), figure, "{scheme:?} {copies}");
    }
}

#[test]
fn the_chains_agree_with_the_closed_forms() {
    // The numerator; the denominator's power of 1 + ρ, and its other factor.
    type Form = (&'static [i32], i32, &'static [i32]);
    let forms: [(Scheme, &[usize], Form); 11] = [
        (Voting, &[1, 2], (&[1], 1, &[1])),
        (Voting, &[3, 4], (&[1, 3], 3, &[1])),
        (Voting, &[5, 6], (&[1, 5, 10], 5, &[1])),
        (AvailableCopy, &[1], (&[1], 1, &[1])),
        (AvailableCopy, &[2], (&[1, 3, 1], 3, &[1])),
        (AvailableCopy, &[3], (&[2, 9, 17, 11, 2], 3, &[2, 3, 2])),
        (AvailableCopy, &[4], (&[6, 37, 99, 152, 124, 47, 6], 4, &[6, 13, 11, 6])),
        (NaiveAvailableCopy, &[1], (&[1], 1, &[1])),
        (NaiveAvailableCopy, &[2], (&[1, 3], 3, &[1])),
        (NaiveAvailableCopy, &[3], (&[2, 7, 11], 3, &[2, 1, 2])),
        // The paper misprints the 13 as 3.
        (NaiveAvailableCopy, &[4], (&[3, 13, 23, 25], 5, &[3, -2, 3])),
    ];
    for (scheme, counts, (numerator, power, factor)) in forms {
        for (copies, ratio) in counts.iter().flat_map(|copies| RATIOS.map(|ratio| (*copies, ratio))) {
            let expected = polynomial(numerator, ratio) / (1.0 + ratio).powi(power) / polynomial(factor, ratio);
            assert_close(solve(scheme, copies, 0, ratio).availability, expected);
        }
    }
}

#[test]
fn downtime_keeps_its_digits_however_small_it_is() {
    for ratio in [1e-3, 2e-5, 1e-9, 1e-12] {
        let down = |scheme, copies| solve(scheme, copies, 0, ratio).unavailability;
        assert_close(down(Voting, 3), polynomial(&[0, 0, 3, 1], ratio) / (1.0 + ratio).powi(3));
        assert_close(down(Voting, 5), polynomial(&[0, 0, 0, 10, 5, 1], ratio) / (1.0 + ratio).powi(5));
        assert_close(down(AvailableCopy, 2), polynomial(&[0, 0, 2, 1], ratio) / (1.0 + ratio).powi(3));
    }
}

#[test]
fn promoted_witnesses_are_as_good_as_copies_and_others_are_not() {
    for (copies, witnesses) in [(2, 1), (3, 1), (3, 2), (4, 3)] {
        for ratio in RATIOS {
            let voting = solve(Voting, copies + witnesses, 0, ratio);
            let promoted = solve(VotingWithPromotedWitnesses, copies, witnesses, ratio);
            assert_close(promoted.unavailability, voting.unavailability);
            // A fourth voter adds nothing, so it costs nothing either if it is a witness.
            let plain = solve(VotingWithWitnesses, copies, witnesses, ratio).unavailability;
            assert!(plain > voting.unavailability || witnesses + 2 == copies, "{copies} + {witnesses} at {ratio}");
        }
    }
}

#[test]
fn witnesses_are_no_use_without_a_copy() {
    for (scheme, ratio) in [(VotingWithWitnesses, 0.05), (VotingWithPromotedWitnesses, 0.3)] {
        let up = 1.0 / (1.0 + ratio);
        assert_close(solve(scheme, 1, 2, ratio).availability, up * (1.0 - (1.0 - up) * (1.0 - up)));
    }
}

#[test]
fn the_schemes_differ_in_whom_they_wait_for() {
    let run = |scheme, witnesses, flips: &[usize]| {
        let mut history = Group { scheme, copies: 2, witnesses }.start();
        flips.iter().map(|host| if history.flip(*host) { '+' } else { '-' }).collect::<String>()
    };
    // The copies fail in turn, and the stale one returns first.
    assert_eq!(run(VotingWithPromotedWitnesses, 1, &[1, 0, 1, 0]), "+-++");
    assert_eq!(run(VotingWithWitnesses, 1, &[1, 0, 1, 0]), "+--+");
    assert_eq!(run(AvailableCopy, 0, &[1, 0, 1, 0]), "+--+");
    // The current one returns first.
    assert_eq!(run(VotingWithWitnesses, 1, &[1, 0, 0, 1]), "+-++");
    assert_eq!(run(AvailableCopy, 0, &[1, 0, 0, 1]), "+-++");
    assert_eq!(run(NaiveAvailableCopy, 0, &[1, 0, 0, 1]), "+--+");
}
