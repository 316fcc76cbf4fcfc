//! The fuzz targets, run on seeded bytes and the cases that they have found.

mod targets;

use echo::disk::Kind;
use targets::{End, Verdict};

/// Runs `target` on `count` inputs of up to `length` bytes. Some must be accepted and some refused.
fn run(target: fn(&[u8]) -> Verdict, count: u64, length: usize) {
    let verdict = |seed| {
        let mut random = fastrand::Rng::with_seed(seed);
        let bytes: Vec<u8> = (0..random.usize(..=length)).map(|_| random.u8(..)).collect();
        std::panic::catch_unwind(|| target(&bytes))
            .unwrap_or_else(|_| panic!("seed {seed} fails: {}", hex::encode(&bytes)))
    };
    let accepted = (0..count).filter(|seed| verdict(*seed) == Verdict::Accepted).count() as u64;
    assert!((count / 20..count - count / 20).contains(&accepted), "{accepted} of {count} inputs were accepted");
}

#[test]
fn a_stream_gives_the_same_records_however_it_is_read() {
    run(targets::records, 1000, 400);
}

#[test]
fn calls_with_extreme_values_are_answered_and_leave_the_box_sound() {
    run(targets::calls, 500, 800);
}

#[test]
fn compounds_with_extreme_values_are_answered_and_leave_the_box_sound() {
    run(targets::compounds, 500, 1500);
}

#[test]
fn datagrams_from_a_stranger_are_counted_and_dropped() {
    run(targets::datagrams, 1000, 60);
}

#[test]
fn malformed_datagrams_from_a_peer_stop_no_member() {
    run(targets::peers, 200, 120);
}

#[test]
fn a_batch_of_any_records_is_parsed_or_refused() {
    run(targets::batch, 20_000, 60);
}

#[test]
fn a_damaged_log_with_sound_checksums_is_recovered_or_refused() {
    run(targets::log, 500, 30);
}

#[test]
fn a_damaged_superblock_with_a_sound_checksum_is_recovered_or_refused() {
    run(targets::superblock, 500, 30);
}

#[test]
fn an_unedited_superblock_is_accepted() {
    for kind in [Kind::Copy, Kind::Witness] {
        assert_eq!(targets::edit_superblocks(kind, End::Crash, 0, |_| {}), Verdict::Accepted);
    }
}

#[test]
fn a_journal_whose_base_is_past_its_checkpoint_is_refused() {
    let base_sequence = 192..200;
    let verdict = targets::edit_superblocks(Kind::Witness, End::Crash, 0, |page| page[base_sequence].fill(0xFF));
    assert_eq!(verdict, Verdict::Refused);
}

#[test]
fn a_log_that_is_newer_than_the_vote_is_not_served() {
    let vote = 1024..;
    assert_eq!(targets::edit_superblocks(Kind::Copy, End::Crash, 0, |page| page[vote].fill(0)), Verdict::Refused);
}
