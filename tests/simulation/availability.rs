//! The planner's model against the real protocol, under the failures and repairs that the model assumes.
//!
//! After each failure or repair a client tries to write. The wait for its answer counts as downtime. Once the group has
//! settled, or has plainly stopped, nothing changes until the next event, so those hours are counted and not simulated.
//!
//! Two things must hold. The share of time in service is the chain's, within the error of the sample. And after every
//! single event the group serves exactly if the model does, which tells apart schemes that are too close for that.

use std::rc::Rc;
use std::time::Duration;

use echo::io::sim::{Fate, World};
use echo::nfs::client::{Handle, Write};
use echo::plan::{Group, Scheme};
use echo::replica::Role;
use futures_lite::future::or;

use crate::clients::Mount;
use crate::cluster::{Cluster, Shape};
use crate::history::{Wire, creation};

/// In seconds. Poor hosts reach the states in which the schemes differ far more often.
const MTTF: f64 = 10.0 * 3600.0;
const MTTR: f64 = 5.0 * 3600.0;
const LEASE: Duration = Duration::from_millis(300);
/// A group that has not answered in this time is out of service.
const FAILOVER_MAX: Duration = Duration::from_millis(1200);
/// In standard errors. A right model would fail with one seed in 15,000.
const TOLERANCE: f64 = 4.0;

fn cases() -> Vec<(Scheme, Shape)> {
    let available = |copies| crate::available::shape(copies, crate::cluster::Fencing::Assumed);
    vec![
        (Scheme::Voting, Shape { copies: 3, witnesses: 0, ..Shape::default() }),
        (Scheme::VotingWithPromotedWitnesses, Shape::default()),
        (Scheme::VotingWithPromotedWitnesses, Shape { min_copies: 1, ..Shape::default() }),
        (Scheme::VotingWithWitnesses, Shape { min_copies: 1, witness_size: Some(0), ..Shape::default() }),
        (Scheme::AvailableCopy, available(2)),
        (Scheme::AvailableCopy, available(3)),
    ]
}

/// A failure or a repair, and the seconds until the next.
struct Step {
    host: usize,
    length: f64,
    /// `None` if the group did not serve.
    pause: Option<f64>,
    all_up: bool,
}

impl Step {
    fn time_in_service(&self) -> f64 {
        self.pause.map_or(0.0, |pause| (self.length - pause).max(0.0))
    }
}

/// Runs until all hosts have been up together `cycles` times. The events depend on the seed alone.
async fn run(fate: Fate, shape: Shape, seed: u64, cycles: usize) -> Vec<Step> {
    let cluster = Cluster::started(&fate, shape).await;
    let mut mount = Mount::new(&cluster, 2);
    let root = mount.root().await;
    let file = mount.call(&creation(root, "file")).await.unwrap().handle.unwrap();

    let mut random = fastrand::Rng::with_seed(seed);
    let mut exponential = |mean: f64| -mean * (1.0 - random.f64()).ln();
    let mut up = vec![true; cluster.nodes.len()];
    let mut due: Vec<f64> = up.iter().map(|_| exponential(MTTF)).collect();
    let next = |due: &[f64]| (0..due.len()).min_by(|one, other| due[*one].total_cmp(&due[*other])).unwrap();
    let (mut steps, mut completed) = (Vec::new(), 0);
    while completed < cycles {
        let host = next(&due);
        let now = due[host];
        up[host] ^= true;
        due[host] += exponential(if up[host] { MTTF } else { MTTR });
        if up[host] {
            cluster.start(&cluster.nodes[host]);
        } else {
            cluster.nodes[host].cut_power();
        }
        let (pause, all_up) = (probe(&cluster, &up, file).await, !up.contains(&false));
        steps.push(Step { host, length: due[next(&due)] - now, pause, all_up });
        completed += usize::from(all_up);
    }
    cluster.await_health().await;
    cluster.check_disks().await;
    steps
}

/// The seconds that a write takes, if it is answered. Then waits for returning members, as a repair includes that.
async fn probe(cluster: &Rc<Cluster>, up: &[bool], file: Handle) -> Option<f64> {
    let running = || cluster.nodes.iter().zip(up).filter(|(_, up)| **up).map(|(node, _)| node);
    let (fate, began) = (&cluster.fate, cluster.fate.now());
    let mut mount = Mount::new(cluster, 2);
    (mount.member, mount.roams) = (up.iter().position(|up| *up)?, false);
    cluster.wait_until("recovery", || running().all(|node| node.replica().is_some())).await;
    let write = async {
        mount.call(&Write::stable(file, 0, began.0.to_string())).await.unwrap();
        let pause = fate.now() - began;
        // A primary that has just lost its majority still has the rest of its lease.
        if pause < LEASE {
            fate.sleep(LEASE).await;
            mount.call(&Write::stable(file, 0, "again")).await.unwrap();
        }
        Some(pause.as_secs_f64())
    };
    let give_up = async {
        fate.sleep(FAILOVER_MAX).await;
        None
    };
    let pause = or(write, give_up).await?;
    let statuses = || running().map(|node| node.status().unwrap());
    cluster.wait_until("catching up", || statuses().all(|it| it.in_service && it.role != Role::Recovering)).await;
    Some(pause)
}

/// The share of time in service, and its standard error. The group starts afresh whenever all hosts are up, so the
/// cycles between those moments are independent samples.
fn measure(steps: &[Step]) -> (f64, f64) {
    let sums = |steps: &[Step]| -> (f64, f64) {
        (steps.iter().map(Step::time_in_service).sum(), steps.iter().map(|step| step.length).sum())
    };
    let (served, length) = sums(steps);
    let cycles = steps.split_inclusive(|step| step.all_up).map(sums);
    let squares: f64 = cycles.map(|cycle| (cycle.0 - served / length * cycle.1).powi(2)).sum();
    (served / length, squares.sqrt() / length)
}

/// The first step after which the model and the real group disagree on whether there is service.
fn first_difference(group: Group, steps: &[Step]) -> Option<usize> {
    let mut history = group.start();
    steps.iter().position(|step| history.flip(step.host) != step.pause.is_some())
}

/// A `decisive` run must be long enough to rule out the nearest other scheme by its share of time alone.
fn check(cycles: usize, decisive: bool) {
    for (seed, (scheme, shape)) in (1..).zip(cases()) {
        let world = World::new(seed);
        let steps = world.run(run(world.fate(), shape, seed, cycles));
        let group = Group { scheme, copies: shape.copies, witnesses: shape.witnesses };
        let (expected, (measured, error)) = (group.solve(MTTR / MTTF).availability, measure(&steps));
        let longest = steps.iter().filter_map(|step| step.pause).fold(0.0, f64::max);
        println!(
            "{group:?}, min_copies {}: {} events, in service {measured:.4} ± {error:.4}, model {expected:.4}, \
             longest pause {longest:.2} s",
            shape.min_copies,
            steps.len()
        );
        if let Some(index) = first_difference(group, &steps) {
            let start = steps[..index].iter().rposition(|step| step.all_up).map_or(0, |last| last + 1);
            let hosts: Vec<_> = steps[start..=index].iter().map(|step| step.host).collect();
            panic!("{group:?} departs from its model at event {index}. Since all were up, these flipped: {hosts:?}");
        }
        assert!((measured - expected).abs() < TOLERANCE * error);

        let nearest = match scheme {
            Scheme::Voting => Scheme::NaiveAvailableCopy,
            Scheme::VotingWithPromotedWitnesses => Scheme::VotingWithWitnesses,
            Scheme::VotingWithWitnesses => Scheme::VotingWithPromotedWitnesses,
            Scheme::AvailableCopy => Scheme::NaiveAvailableCopy,
            Scheme::NaiveAvailableCopy => Scheme::AvailableCopy,
        };
        let rival = Group { scheme: nearest, ..group };
        assert!(first_difference(rival, &steps).is_some(), "the run would also fit {rival:?}");
        assert!(!decisive || (measured - rival.solve(MTTR / MTTF).availability).abs() > TOLERANCE * error);
    }
}

#[test]
fn groups_are_in_service_as_much_as_the_planner_says() {
    check(100, false);
}

#[test]
#[ignore = "takes minutes"]
fn over_a_long_run_groups_are_in_service_as_much_as_the_planner_says() {
    check(4000, true);
}

/// The model of 3 + 2 lets any witness stand in. A real one can only if its journal joins up with a copy's log.
#[test]
fn five_members_wait_only_if_no_journal_reaches_back_to_a_copy_that_is_up() {
    let histories: [(&[usize], bool); 3] =
        [(&[2, 0, 1, 2], true), (&[3, 2, 3, 1, 1, 0, 1, 2], true), (&[2, 3, 0, 1, 2, 3], false)];
    for (flips, serves) in histories {
        crate::transcript::show(1, async move |fate| {
            let cluster = Cluster::started(&fate, Shape { copies: 3, witnesses: 2, ..Shape::default() }).await;
            let mut mount = Mount::new(&cluster, 2);
            let root = mount.root().await;
            let file = mount.call(&creation(root, "file")).await.unwrap().handle.unwrap();
            let (mut up, mut pause) = ([true; 5], None);
            for host in flips.iter().copied() {
                up[host] ^= true;
                if up[host] {
                    cluster.start(&cluster.nodes[host])
                } else {
                    cluster.nodes[host].cut_power()
                }
                pause = probe(&cluster, &up, file).await;
            }
            assert_eq!(pause.is_some(), serves, "{flips:?}");
            assert_eq!(cluster.promote(&cluster.nodes[2], false).await.is_ok(), !serves, "{flips:?}");
        });
    }
}
