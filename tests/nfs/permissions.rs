//! POSIX permissions, as they show through the protocol.

use echo::nfs::client::access::*;
use echo::nfs::client::*;

use crate::bench::*;

#[test]
fn the_owner_writes_to_a_file_that_it_created_read_only() {
    run(async |root| {
        let (owner, other) = (root.being(5, 5, &[]), root.being(6, 6, &[]));
        let file = owner.create(root.place("file"), 0o444).await;
        owner.ok(Write::stable(file, 0, "object")).await;
        owner.ok(set(file, |new| new.size = Some(3))).await;
        assert_eq!(other.error(Write::stable(file, 0, "x")).await, Status::Access);
        assert_eq!(other.error(set(file, |new| new.mode = Some(0o777))).await, Status::Perm);
        assert_eq!(other.read(file, 0, 9).await.data, "obj");
    });
}

#[test]
fn a_supplementary_group_that_may_execute_may_read() {
    run(async |root| {
        let file = root.being(5, 77, &[]).create(root.place("program"), 0o710).await;
        let (member, read) = (root.being(6, 6, &Vec::from_iter(62..=77)), Read { file, offset: 0, count: 1 });
        assert!(member.ok(read.clone()).await.eof);
        assert_eq!(root.being(6, 6, &[76]).error(read).await, Status::Access);
    });
}

#[test]
fn access_reports_the_mode_bits_that_were_asked_about() {
    run(async |root| {
        let (owner, member, other) = (root.being(5, 5, &[]), root.being(6, 5, &[]), root.being(7, 7, &[]));
        let file = owner.create(root.place("file"), 0o641).await;
        let directory = owner.mkdir(root.place("directory"), 0o761).await;
        for (user, file, asked, granted) in [
            (&owner, file, !0, READ | MODIFY | EXTEND),
            (&owner, file, MODIFY | EXECUTE, MODIFY),
            (&member, file, !0, READ),
            (&other, file, !0, EXECUTE),
            (&owner, directory, !0, READ | LOOKUP | MODIFY | EXTEND | DELETE),
            (&member, directory, !0, READ),
            (&other, directory, !0, LOOKUP),
        ] {
            assert_eq!(user.ok(Access { file, access: asked }).await.access, granted, "{:?}", user.auth);
        }
    });
}

#[test]
fn a_sticky_directory_protects_each_users_files() {
    run(async |root| {
        let (owner, other) = (root.being(5, 5, &[]), root.being(6, 5, &[]));
        let shared = root.mkdir(root.place("tmp"), 0o1777).await;
        let place = |name| Place::new(shared, name);
        owner.create(place("file"), 0o666).await;
        assert_eq!(other.error(Remove { place: place("file") }).await, Status::Perm);
        assert_eq!(other.error(Rename { from: place("file"), to: place("mine") }).await, Status::Perm);
        owner.ok(Remove { place: place("file") }).await;
    });
}

#[test]
fn a_set_group_id_directory_passes_on_its_group() {
    run(async |root| {
        let project = root.being(5, 77, &[]).mkdir(root.place("project"), 0o2777).await;
        let user = root.being(6, 6, &[]);
        let file = user.stat(user.create(Place::new(project, "file"), 0o644).await).await;
        let directory = user.stat(user.mkdir(Place::new(project, "directory"), 0o755).await).await;
        assert_eq!([(file.gid, file.mode), (directory.gid, directory.mode)], [(77, 0o644), (77, 0o2755)]);
    });
}

#[test]
fn a_write_clears_set_user_id() {
    run(async |root| {
        let file = root.being(5, 5, &[]).create(root.place("program"), 0o6777).await;
        assert_eq!(root.ok(Write::stable(file, 0, "x")).await.wcc.after.unwrap().mode, 0o6777);
        assert_eq!(root.being(6, 6, &[]).ok(Write::stable(file, 0, "x")).await.wcc.after.unwrap().mode, 0o777);
    });
}
