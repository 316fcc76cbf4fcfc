//! Getting the files out of a box that no server can serve.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use echo::nfs::client::*;
use serde_json::{Value, json};

use crate::load::*;
use crate::support::*;

const PAGE: usize = 4096;

/// By their paths from the top.
fn files_under(top: &Path) -> BTreeMap<String, Vec<u8>> {
    let (mut files, mut pending) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(path) = pending.pop() {
        if path.is_dir() {
            pending.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else {
            files.insert(format!("/{}", path.strip_prefix(top).unwrap().display()), fs::read(&path).unwrap());
        }
    }
    files
}

/// Salvages a changed image of a box. Gives the report, and the directory.
fn salvage(server: &Server, name: &str, image: &[u8]) -> (Value, PathBuf) {
    let (file, directory) = (server.directory.path().join("image"), server.directory.path().join(name));
    fs::write(&file, image).unwrap();
    let output = ctl().args(["salvage", "--json"]).args([&file, &directory]).output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.status.code(), Some(if report["complete"] == true { 0 } else { 1 }));
    assert!(fs::read(file).unwrap() == image, "the box was written to");
    (report, directory)
}

fn block_with(image: &[u8], bytes: &[u8]) -> usize {
    image.windows(bytes.len()).position(|window| window == bytes).unwrap() / PAGE
}

#[test]
fn a_rotten_block_in_the_log_costs_only_the_files_near_it_and_no_wrong_byte_comes_out() {
    let mut server = Server::serving("--size 40M --log-size 24M");
    let mut connection = server.connect();
    let (root, mut expected) = (connection.mount("/echo"), BTreeMap::new());
    // Changed before the damage, in it and after it. Without the second change it would be a file that never was.
    let (mut ledger, ledger_file) = (pattern(1000, 3 * PAGE), connection.write_file(root, "ledger", &[]));
    connection.call(&Write::stable(ledger_file, 0, ledger.clone())).unwrap();
    let (mut ledgers, entries) = (vec![ledger.clone()], [1001, 1002].map(|seed| pattern(seed, 64)));
    for number in 0..160 {
        let contents = pattern(number, [100, 5000, 9000, 70_000][number as usize % 4]);
        connection.write_file(root, &format!("file-{number}"), &contents);
        expected.insert(format!("/file-{number}"), contents);
        if let Some(page) = [80, 120].iter().position(|at| *at == number) {
            ledger[page * PAGE..][..64].copy_from_slice(&entries[page]);
            ledgers.push(ledger.clone());
            connection.call(&Write::stable(ledger_file, (page * PAGE) as u64, entries[page].clone())).unwrap();
        }
    }
    server.kill();
    let sound = fs::read(server.box_file()).unwrap();
    let (report, directory) = salvage(&server, "sound", &sound);
    let mut found = files_under(&directory);
    assert!(report["complete"] == true && found.remove("/ledger") == Some(ledger) && found == expected, "{report}");

    for (case, bytes) in [&entries[0][..], b"file-80", &expected["/file-80"]].into_iter().enumerate() {
        let (mut image, block) = (sound.clone(), block_with(&sound, bytes));
        image[block * PAGE..][..PAGE].fill(0xa5);
        let (report, directory) = salvage(&server, &format!("case {case}"), &image);
        assert_eq!((&report["complete"], &report["batches_lost"]), (&json!(false), &json!(1)));
        let (mut found, older) = (files_under(&directory), report["older"].as_array().unwrap());
        let version = ledgers.iter().position(|version| *version == found["/ledger"]).expect("a version that once was");
        assert!(case > 0 || version == 0, "it has a change that came after a lost one");
        assert_eq!(older.contains(&json!("/ledger")), version < 2);
        // One that had just been created is empty, and is listed.
        found.retain(|path, contents| path != "/ledger" && !(contents.is_empty() && older.contains(&json!(path))));
        for (path, contents) in &found {
            let is_nameless = path.starts_with("/lost+found/") && expected.values().any(|known| known == contents);
            assert!(is_nameless || expected.get(path) == Some(contents), "case {case}: {path} is wrong");
        }
        assert!((0..80).all(|number| found.contains_key(&format!("/file-{number}"))), "case {case}: {report}");
        assert!(found.len() >= 130, "case {case}: only {} files. {report}", found.len());
        if case == 0 {
            File::options().write(true).open(server.box_file()).unwrap().write_all_at(&image, 0).unwrap();
            server.fails_to_start("echo-ctl salvage");
        }
    }
}

#[test]
fn every_kind_of_file_comes_out_and_damage_to_pages_costs_only_what_needs_them() {
    let mut server = Server::serving("--size 24M");
    let mut connection = server.connect();
    let (root, [kept, hurt]) = (connection.mount("/echo"), [1, 2].map(|seed| pattern(seed, 200_000)));
    let making = MkDir { place: Place::new(root, "directory"), attributes: SetAttributes::with_mode(0o750) };
    let directory = connection.call(&making).unwrap().handle.unwrap();
    let file = connection.write_file(directory, "a name to look for", &kept);
    connection.call(&Link { file, place: Place::new(directory, "link") }).unwrap();
    connection.write_file(root, "hurt", &hurt);
    let sparse = connection.write_file(root, "sparse", b"");
    connection.call(&Write::stable(sparse, 1 << 24, "end")).unwrap();
    let attributes = SetAttributes::default();
    connection
        .call(&Symlink { place: Place::new(root, "symlink"), attributes, target: "directory/link".into() })
        .unwrap();
    let mtime = connection.call(&GetAttr { file }).unwrap().mtime;
    fails(ctl().arg("salvage").arg(server.box_file()).arg(server.directory.path().join("no")), "in use");
    // A restored box has every page in its home, and nothing of these in its log.
    succeeds(&mut on(&server, "backup saved"));
    server.stop();
    succeeds(ctl().current_dir(&server.directory).args(["--data", "new", "restore", "saved"]));
    let sound = fs::read(server.directory.path().join("new/echo.box")).unwrap();

    let (report, top) = salvage(&server, "sound", &sound);
    assert_eq!([&report["complete"], &report["files"], &report["directories"]], [&json!(true), &json!(4), &json!(2)]);
    let facts = |path: &str| top.join(path).symlink_metadata().unwrap();
    let link = facts("directory/link");
    assert_eq!((link.nlink(), link.mode() & 0o7777, facts("directory").mode() & 0o7777), (2, 0o644, 0o750));
    assert_eq!((link.mtime(), link.mtime_nsec()), (mtime.seconds.into(), mtime.nanoseconds.into()));
    assert!(fs::read(top.join("symlink")).unwrap() == kept && facts("symlink").is_symlink());
    assert!(facts("sparse").len() == (1 << 24) + 3 && facts("sparse").blocks() < 256);
    fails(ctl().arg("salvage").arg(server.box_file()).arg(&top), "not empty");

    let mut image = sound.clone();
    image[block_with(&sound, &hurt[PAGE..][..64]) * PAGE] ^= 1;
    image[block_with(&sound, b"a name to look for") * PAGE] ^= 1;
    // A branch of the page map, through which every page is found.
    image[((1 << 20) + (8 << 20)) + 2 * PAGE..][..PAGE].fill(0);
    image.truncate(image.len() - 8 * PAGE);
    let (report, top) = salvage(&server, "damaged", &image);
    let lost = Vec::from_iter(report["lost"].as_array().unwrap().iter().map(|loss| loss["path"].as_str().unwrap()));
    assert_eq!((lost, top.join("hurt").exists(), &report["files"]), (vec!["/directory", "/hurt"], false, &json!(3)));
    assert!(fs::read(top.join(&report["nameless"][0].as_str().unwrap()[1..])).unwrap() == kept);
}

#[test]
fn a_box_s_own_lost_and_found_takes_the_place_of_an_empty_one() {
    let mut server = Server::serving("--size 24M");
    let mut connection = server.connect();
    let place = Place::new(connection.mount("/echo"), "lost+found");
    let directory =
        connection.call(&MkDir { place, attributes: SetAttributes::with_mode(0o700) }).unwrap().handle.unwrap();
    connection.write_file(directory, "file", b"kept");
    server.stop();
    fs::create_dir_all(server.directory.path().join("disk/lost+found")).unwrap();
    let (report, top) = salvage(&server, "disk", &fs::read(server.box_file()).unwrap());
    assert_eq!(report["complete"], true, "{report}");
    assert_eq!(files_under(&top), BTreeMap::from([("/lost+found/file".into(), b"kept".to_vec())]));
}
