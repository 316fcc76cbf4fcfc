//! How often each kind of call is made.

use std::str::FromStr;

use clap::ValueEnum;

const DEVELOPMENT: &str =
    "lookup=34,read=22,write=15,getattr=13,readlink=8,readdir=3,create=2,remove=1,setattr=1,fsstat=1";
/// The development mix without its changes.
const READ_ONLY: &str = "lookup=34,read=22,getattr=13,readlink=8,readdir=3,fsstat=1";

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Lookup,
    Read,
    Write,
    Getattr,
    Readlink,
    Readdir,
    Create,
    Remove,
    Setattr,
    Fsstat,
}

/// A weight for each [`Kind`], in order. Not all are zero.
#[derive(Clone, Copy)]
pub struct Mix([u16; Kind::Fsstat as usize + 1]);

impl Mix {
    fn weights(self) -> impl Iterator<Item = (Kind, u32)> {
        Kind::value_variants().iter().copied().zip(self.0.map(u32::from))
    }

    pub fn pick(self, random: &mut fastrand::Rng) -> Kind {
        let mut rest = random.u32(..self.weights().map(|(_, weight)| weight).sum::<u32>());
        for (kind, weight) in self.weights() {
            if rest < weight {
                return kind;
            }
            rest -= weight;
        }
        unreachable!("the draw is below the sum of the weights")
    }
}

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Mix, String> {
        let text = match text {
            "development" => DEVELOPMENT,
            "read-only" => READ_ONLY,
            custom => custom,
        };
        let mut mix = Mix(Default::default());
        for part in text.split(',') {
            let (name, weight) = part.split_once('=').ok_or_else(|| format!("'{part}' is not CALL=WEIGHT"))?;
            let kind = Kind::from_str(name, true).map_err(|_| format!("'{name}' is not a call that --help lists"))?;
            mix.0[kind as usize] = weight.parse().map_err(|_| format!("'{weight}' is not from 0 to 65535"))?;
        }
        if mix.0.iter().all(|weight| *weight == 0) { Err("every weight is zero".into()) } else { Ok(mix) }
    }
}

impl serde::Serialize for Mix {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.weights())
    }
}

#[test]
fn calls_are_picked_by_weight() {
    let (mix, mut random) = ("read=3,fsstat=1".parse::<Mix>().unwrap(), fastrand::Rng::with_seed(1));
    let picks: Vec<Kind> = (0..4000).map(|_| mix.pick(&mut random)).collect();
    assert!(picks.iter().all(|kind| matches!(kind, Kind::Read | Kind::Fsstat)));
    assert!((2900..3100).contains(&picks.iter().filter(|kind| **kind == Kind::Read).count()));
    assert!(["", "read", "read=0", "read=-1", "open=1"].iter().all(|text| text.parse::<Mix>().is_err()));
}
