//! The workloads that show what size and age cost.

use echo::nfs::client::{Handle, Stability, TRANSFER_BYTES_MAX};

use crate::error::{Result, expect};
use crate::report::Phase;
use crate::rig::{Rig, Seat, Worker};

/// An aged file has from 4 KiB to 4 MiB, evenly over the scales between.
const SIZE_EXPONENTS: std::ops::Range<f64> = 12.0..22.0;

/// Scrambled, so that the order of the names is not the order of their making.
fn name(number: u64) -> String {
    format!("{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

pub async fn directory(rig: &Rig<'_>, files: u64) -> Result<Vec<Phase>> {
    let seats = rig.seats.len();
    let fill = async move |Seat { index, session, directory, .. }| {
        for number in (index as u64..files).step_by(seats) {
            session.create(directory, &name(number)).await?;
        }
        Ok(())
    };
    let (_, filling) = rig.complete("fill", rig.seats.clone(), fill).await?;
    let visitors = |changes| {
        let visitor = |seat: &Seat| Visitor {
            seat: seat.clone(),
            files,
            changes,
            random: seat.pattern.derive(seat.index as u64).random(),
        };
        rig.seats.iter().map(visitor).collect()
    };
    let (_, looking) = rig.timed("lookup", visitors(false), None).await?;
    let (_, changing) = rig.timed("create and remove", visitors(true), None).await?;
    let list = async move |seat: Seat| {
        expect(seat.session.list(seat.directory).await?.len() as u64 == files, "READDIR lists each name once")
    };
    let (_, listing) = rig.complete("list", rig.seats[..1].to_vec(), list).await?;
    Ok(vec![filling, looking, changing, listing])
}

struct Visitor {
    seat: Seat,
    files: u64,
    changes: bool,
    random: fastrand::Rng,
}

impl Worker for Visitor {
    async fn step(&mut self) -> Result<()> {
        let (Seat { index, session, directory, .. }, existing) = (&self.seat, name(self.random.u64(..self.files)));
        if !self.changes {
            return session.find(*directory, &existing).await.map(drop);
        }
        let passing = format!("{existing}-{index}");
        session.create(*directory, &passing).await?;
        session.remove(*directory, passing).await
    }
}

pub async fn age(rig: &Rig<'_>, percent: u8, rounds: u32) -> Result<Phase> {
    let agers =
        rig.seats.iter().map(|seat| (seat.clone(), seat.pattern.derive(seat.index as u64).random(), Vec::new()));
    let mut agers: Vec<(Seat, fastrand::Rng, Vec<String>)> = agers.collect();
    let mut last = None;
    for _ in 0..rounds.max(1) {
        let fill = async move |(seat, mut random, mut names): (Seat, fastrand::Rng, Vec<String>)| {
            while percent_used(&seat).await? < percent.into() {
                let exponent = SIZE_EXPONENTS.start + random.f64() * (SIZE_EXPONENTS.end - SIZE_EXPONENTS.start);
                let name = name(random.u64(..));
                write(&seat, seat.session.create(seat.directory, &name).await?, exponent.exp2() as u64).await?;
                names.push(name);
            }
            Ok((seat, random, names))
        };
        let thin = async |(seat, mut random, mut names): (Seat, fastrand::Rng, Vec<String>)| {
            random.shuffle(&mut names);
            for name in names.split_off(names.len() / 2) {
                seat.session.remove(seat.directory, name).await?;
            }
            Ok((seat, random, names))
        };
        let (filled, phase) = rig.complete("fill", agers, fill).await?;
        (agers, last) = (rig.complete("thinning", filled, thin).await?.0, Some(phase));
    }
    Ok(last.expect("there is at least one round"))
}

async fn percent_used(seat: &Seat) -> Result<u64> {
    let usage = seat.session.space(seat.directory).await?;
    Ok(100 - (u128::from(usage.available) * 100).div_ceil(usage.total.max(1).into()).min(100) as u64)
}

async fn write(seat: &Seat, file: Handle, size: u64) -> Result<()> {
    for offset in (0..size).step_by(TRANSFER_BYTES_MAX as usize) {
        let data = seat.pattern.derive(offset).bytes((size - offset).min(TRANSFER_BYTES_MAX.into()));
        seat.session.write(file, offset, data, Stability::FileSync).await?;
    }
    Ok(())
}
