//! Continuous-time Markov chains, and the share of time that they spend in each state.

use std::collections::BTreeMap;

pub(super) struct Chain<S> {
    states: Vec<S>,
    /// From the row's state to the column's. The diagonal is not used.
    rates: Vec<Vec<f64>>,
}

impl<S: Ord + Clone> Chain<S> {
    /// All that `moves`, each a state and a rate, can reach from `start`. Every state must lead back to `start`.
    pub fn explore(start: S, moves: impl Fn(&S) -> Vec<(S, f64)>) -> Chain<S> {
        let (mut numbers, mut states) = (BTreeMap::from([(start.clone(), 0)]), vec![start]);
        let (mut edges, mut from) = (Vec::new(), 0);
        while from < states.len() {
            for (state, rate) in moves(&states[from]) {
                let to = *numbers.entry(state).or_insert_with_key(|state| {
                    states.push(state.clone());
                    states.len() - 1
                });
                edges.push((from, to, rate));
            }
            from += 1;
        }
        let mut rates = vec![vec![0.0; states.len()]; states.len()];
        edges.into_iter().for_each(|(from, to, rate)| rates[from][to] += rate);
        Chain { states, rates }
    }

    /// Each state with its share of the time, by the state reduction of Grassmann, Taksar and Heyman. That never
    /// subtracts, so the rarest state has as many right digits as the commonest.
    pub fn solve(self) -> Vec<(S, f64)> {
        let Chain { states, mut rates } = self;
        // Each state in turn is taken out, and what entered it goes straight to where it would have gone next.
        for last in (1..states.len()).rev() {
            let (kept, removed) = rates.split_at_mut(last);
            let exits = &removed[0][..last];
            let leaving: f64 = exits.iter().sum();
            assert!(leaving > 0.0, "a state never leads back to the first");
            for row in kept.iter_mut().filter(|row| row[last] > 0.0) {
                row[last] /= leaving;
                let entering = row[last];
                row.iter_mut().zip(exits).for_each(|(rate, exit)| *rate += entering * exit);
            }
        }
        let mut weights = vec![1.0];
        for state in 1..states.len() {
            weights.push(weights.iter().zip(&rates).map(|(weight, row)| weight * row[state]).sum());
        }
        let total: f64 = weights.iter().sum();
        states.into_iter().zip(weights.into_iter().map(|weight| weight / total)).collect()
    }
}
