//! A change happens once, and each time that it is sent gets the same answer.

use std::time::Duration;

use bytes::Bytes;
use echo::disk::testing::Sizes;
use echo::nfs::Allow;
use echo::nfs::client::*;
use echo::replica::Refusal;
use futures_lite::future;

use crate::bench::*;

/// A change that has been answered, and that would be answered differently if it ran again.
struct Probe {
    user: User,
    call: Call<Write>,
    first: Bytes,
}

impl Probe {
    async fn new(user: &User, file: Handle) -> Probe {
        let call = user.prepare(Write::stable(file, 0, "probe"));
        Probe { user: user.clone(), first: user.send(&call).await, call }
    }

    async fn is_remembered(&self) -> bool {
        self.user.send(&self.call).await == self.first
    }

    async fn after_being_held(&self, seconds: u64) -> Result<Bytes, Refusal> {
        self.user.bench.forward(self.user.address, &self.call.record, Duration::from_secs(seconds)).await
    }
}

async fn probes(user: &User, file: Handle, count: usize) -> Vec<Probe> {
    together((0..count).map(|_| Probe::new(user, file))).await
}

async fn all_remembered(probes: &[Probe]) -> bool {
    together(probes.iter().map(Probe::is_remembered)).await.into_iter().all(|remembered| remembered)
}

fn run_small(test: impl AsyncFnOnce(User, Handle) + 'static) {
    run_with(1, SMALL, Allow::default(), async |root| {
        let file = root.create(root.place("file"), 0o666).await;
        test(root, file).await;
    });
}

/// One call of each changing procedure, valid in this order, then two that fail.
pub fn changes(user: &User, file: Handle) -> Vec<Bytes> {
    let attributes = SetAttributes::with_mode(0o700);
    vec![
        user.prepare(Write::stable(file, 0, "data")).record,
        user.prepare(set(file, |new| new.size = Some(2))).record,
        user.prepare(guarded(user.place("created"), 0o644)).record,
        user.prepare(MkDir { place: user.place("directory"), attributes }).record,
        user.prepare(Symlink { place: user.place("symlink"), attributes, target: "file".into() }).record,
        user.prepare(MkNod { place: user.place("fifo"), node: Node::Fifo(attributes) }).record,
        user.prepare(Link { file, place: user.place("link") }).record,
        user.prepare(Rename { from: user.place("link"), to: user.place("renamed") }).record,
        user.prepare(Remove { place: user.place("created") }).record,
        user.prepare(RmDir { place: user.place("directory") }).record,
        user.prepare(Remove { place: user.place("later") }).record,
        user.prepare(guarded(user.place("fifo"), 0o644)).record,
    ]
}

#[test]
fn every_change_gets_its_first_answer_again_from_another_port_and_process() {
    run_small(async |root, file| {
        let calls = changes(&root, file);
        let mut first = Vec::new();
        for call in &calls {
            first.push(root.bench.send(root.address, call).await.unwrap());
        }
        let statuses: Vec<u8> = first.iter().map(|reply| reply[27]).collect();
        assert_eq!(statuses, [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 17]);
        root.ok(Rename { from: root.place("fifo"), to: root.place("later") }).await;
        let state = (root.stat(root.root).await, root.stat(file).await);

        for caller in ["127.0.0.1:700", "127.0.0.1:701", "[::ffff:127.0.0.1]:702"] {
            for (call, first) in calls.iter().zip(&first) {
                assert_eq!(root.bench.send(address(caller), call).await.as_ref(), Some(first));
            }
            root.bench.cut_power_and_restart().await;
        }
        assert_eq!((root.stat(root.root).await, root.stat(file).await), state);
    });
}

#[test]
fn a_call_that_only_shares_an_xid_is_a_new_call() {
    run_small(async |root, file| {
        let mut replies = Vec::new();
        for (caller, auth, data) in [
            ("127.0.0.1:1", Auth::sys(1, 1, &[]), "a"),
            ("127.0.0.2:1", Auth::sys(1, 1, &[]), "a"),
            ("127.0.0.1:1", Auth::sys(2, 1, &[]), "a"),
            ("127.0.0.1:1", Auth::sys(1, 2, &[]), "a"),
            ("127.0.0.1:1", Auth::sys(1, 1, &[0]), "a"),
            ("127.0.0.1:1", Auth::sys(0, 0, &[]), "a"),
            ("127.0.0.1:1", Auth::None, "a"),
            ("127.0.0.1:1", Auth::sys(1, 1, &[]), "b"),
        ] {
            let reply = root.at(caller).send(&Client::new(auth, 999).call(&Write::stable(file, 0, data))).await;
            assert!(!replies.contains(&reply), "{auth:?} at {caller}");
            replies.push(reply);
        }
        let remove = Client::new(root.auth, 999).call(&Remove { place: root.place("file") });
        let rmdir = Client::new(root.auth, 999).call(&RmDir { place: root.place("file") });
        assert_eq!(rmdir.reply(&root.send(&rmdir).await).unwrap().unwrap_err().status, Status::NotDir);
        assert!(remove.reply(&root.send(&remove).await).unwrap().is_ok());
    });
}

#[test]
fn a_duplicate_of_an_uncommitted_call_waits_for_the_first_answer() {
    run_small(async |root, _| {
        let call = root.prepare(guarded(root.place("new"), 0o644));
        let mut original = Box::pin(root.send(&call));
        assert_eq!(future::poll_once(&mut original).await, None);
        let duplicate = root.send(&call).await;
        assert_eq!(original.await, duplicate);
        assert!(call.reply(&duplicate).unwrap().is_ok());

        let call = root.prepare(guarded(root.place("newer"), 0o644));
        assert_eq!(future::poll_once(root.send(&call)).await, None);
        let duplicate = root.send(&call).await;
        root.bench.cut_power_and_restart().await;
        assert_eq!(root.send(&call).await, duplicate);
    });
}

#[test]
fn wherever_the_power_fails_a_resent_change_happens_once() {
    for (seed, write) in (0..60).zip((0..10).cycle()) {
        run_with(seed, SMALL, Allow::default(), async move |root| {
            let file = root.create(root.place("file"), 0o666).await;
            let rig = &root.bench.rig;
            rig.disk.cut_power_at_write(rig.disk.writes() + write);
            let mut restarts = 0;
            for call in &changes(&root, file)[..10] {
                let cut = async {
                    rig.powered_off().await;
                    None
                };
                let mut reply = future::or(root.bench.send(root.address, call), cut).await;
                if reply.is_none() {
                    restarts += 1;
                    root.bench.cut_power_and_restart().await;
                    reply = root.bench.send(root.address, call).await;
                }
                assert_eq!(reply.unwrap()[24..28], [0; 4], "seed {seed}");
            }
            assert_eq!((restarts, root.stat(file).await.links), (1, 2), "seed {seed}");
        });
    }
}

#[test]
fn a_full_box_still_remembers() {
    run_small(async |root, file| {
        let filler = root.fill("filler").await;
        let refused = root.prepare(Write::stable(file, 0, vec![1; 1 << 16]));
        let overwrites = probes(&root, filler, 2000).await;
        let first = root.send(&refused).await;
        assert_eq!(refused.reply(&first).unwrap().unwrap_err().status, Status::NoSpc);
        assert!(overwrites.iter().all(|probe| probe.call.reply(&probe.first).unwrap().is_ok()));
        assert!(all_remembered(&overwrites[1900..]).await);
        root.ok(Remove { place: root.place("filler") }).await;
        assert_eq!(root.send(&refused).await, first);
    });
}

#[test]
fn a_busy_client_pushes_out_only_its_own_replies() {
    run_small(async |root, file| {
        let quiet = probes(&root.at("127.0.0.2:1"), file, 40).await;
        root.bench.sleep(300).await;
        let busy = probes(&root, file, 5000).await;
        assert!(all_remembered(&quiet).await && all_remembered(&busy[4900..]).await);
        assert!(!busy[0].is_remembered().await);
    });
}

#[test]
fn a_newcomer_gets_its_share_of_a_full_cache() {
    run_small(async |root, file| {
        let earlier = probes(&root, file, 2000).await;
        let later = probes(&root.at("127.0.0.2:1"), file, 2000).await;
        assert!(all_remembered(&earlier[1920..]).await && all_remembered(&later[1920..]).await);
    });
}

#[test]
fn old_replies_stay_until_their_room_is_needed_and_then_go_first() {
    run_small(async |root, file| {
        let old = probes(&root.at("127.0.0.2:1"), file, 40).await;
        root.bench.sleep(3600).await;
        probes(&root, file, 50).await;
        assert!(all_remembered(&old).await);
        probes(&root, file, 1000).await;
        assert!(!old[39].is_remembered().await);
    });
}

#[test]
fn many_clients_with_scattered_xids_all_get_served_and_remembered() {
    run_small(async |root, file| {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..300 {
            let clients = random.choice([3, 5000]).unwrap();
            let round = together((0..20).map(|_| {
                let user = root.at(&format!("{}:1", std::net::Ipv4Addr::from(0x7f00_0000 + random.u32(..clients))));
                let call = Client::new(root.auth, random.u32(..)).call(&Write::stable(file, 0, "probe"));
                async move { Probe { first: user.send(&call).await, user, call } }
            }));
            let round = round.await;
            assert!(round.iter().all(|probe| probe.call.reply(&probe.first).unwrap().is_ok()));
            assert!(all_remembered(&round).await);
        }
    });
}

#[test]
fn a_call_held_for_longer_than_its_client_is_remembered_is_not_run() {
    run_small(async |root, file| {
        let quiet = root.at("127.0.0.2:1");
        let quiet_probe = Probe::new(&quiet, file).await;
        let busy = probes(&root, file, 2000).await;
        root.bench.sleep(5).await;
        for _ in 0..2 {
            let state = root.stat(file).await;
            assert_eq!(busy[0].after_being_held(30).await, Err(Refusal::Reset));
            assert_eq!(busy[1999].after_being_held(30).await.as_ref(), Ok(&busy[1999].first));
            assert_eq!(quiet_probe.after_being_held(30).await.as_ref(), Ok(&quiet_probe.first));
            assert_eq!(root.stat(file).await, state);
            // The next primary's clocks say nothing about when those replies were lost.
            root.bench.cut_power_and_restart().await;
            root.bench.rig.process().step_wall_clock(3_600_000_000_000);
        }

        let held = async |user: &User, record: Bytes, seconds| {
            user.bench.forward(user.address, &record, Duration::from_secs(seconds)).await.is_ok()
        };
        let change = || root.prepare(Write::stable(file, 0, "new")).record;
        assert!(held(&quiet, change(), 30).await && held(&root, root.prepare(GetAttr { file }).record, 30).await);
        root.bench.sleep(60).await;
        assert!(held(&root, change(), 30).await && !held(&root, change(), 90).await);
    });
}

#[test]
fn a_client_that_was_forgotten_whole_is_not_taken_for_a_new_one() {
    run_small(async |root, file| {
        let gone = Probe::new(&root.at("127.0.0.2:1"), file).await;
        root.bench.sleep(700).await;
        probes(&root, file, 1000).await;
        assert_eq!(gone.after_being_held(800).await, Err(Refusal::Reset));
        Probe::new(&gone.user, file).await;
        assert_eq!(gone.after_being_held(800).await, Err(Refusal::Reset));
    });
}

#[test]
fn remembering_takes_little_log_little_space_and_no_transaction_of_its_own() {
    // The budget of this box is 2 MiB, which the calls fill twice over.
    run_with(1, Sizes { size: 256 << 20, ..Sizes::default() }, Allow::default(), async |root| {
        const CALLS: u64 = 40_000;
        let (file, store) = (root.create(root.place("file"), 0o666).await, root.bench.store());
        let before = store.counters();
        let writes = probes(&root, file, CALLS as usize).await;
        let after = store.counters();
        assert_eq!(after.transactions - before.transactions, CALLS);
        assert!((after.bytes_logged - before.bytes_logged) / CALLS < 200);
        assert!(all_remembered(&writes[25_000..]).await && !writes[20_000].is_remembered().await);
    });
}

#[test]
fn a_flood_of_failures_makes_room_for_itself_too() {
    run_small(async |root, _| {
        let before = root.bench.store().counters().transactions;
        let statuses = together((0..2000).map(|_| root.error(Remove { place: root.place("missing") }))).await;
        assert_eq!(statuses, [Status::NoEnt; 2000]);
        assert_eq!(root.bench.store().counters().transactions - before, 2000);
    });
}

#[test]
fn a_call_that_matches_a_reply_over_a_day_old_is_a_new_call() {
    run_small(async |root, file| {
        let old = probes(&root, file, 40).await;
        let host = root.bench.store().host().clone();
        host.sleep(Duration::from_secs(23 * 3600)).await;
        assert!(all_remembered(&old).await);
        host.sleep(Duration::from_secs(2 * 3600)).await;
        assert!(!old[39].is_remembered().await);
    });
}
