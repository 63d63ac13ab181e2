//! Whatever a journal or a checkpoint holds, reading it is an error or a sound tree.

use proptest::prelude::*;

use super::recover::apply_all;
use super::*;
use crate::ids::{Ino, SnapshotId, StripeId};
use crate::layout::{COLD, Layout, LayoutSettings};
use crate::{testing, wire};

/// One of most kinds of record.
fn sample() -> Vec<Record> {
    let layout = Layout::new(6, &LayoutSettings::default()).unwrap();
    let mut stripe = layout.specimen(vec![layout.classes.get(COLD).name; 4]);
    stripe.geometry.data_bytes = 1000;
    let create =
        |ino, kind| Record::Create { ino: Ino(ino), kind, attributes: Attributes::default() };
    let link = |directory, ino| Record::Link {
        directory: Ino(directory),
        name: [b'a'].into(),
        ino: Ino(ino),
    };
    let (ino, extent) = (Ino(3), Extent { offset: 2, length: 3, place: Place::Buffer(0) });
    vec![
        create(1, Kind::Directory),
        create(2, Kind::Directory),
        create(3, Kind::File),
        link(1, 2),
        link(2, 3),
        Record::Stripe(stripe.into()),
        Record::Map { ino, extent },
        Record::Data { ino, offset: 2, address: 0, bytes: "abc".into() },
        Record::Move {
            ino,
            from: Extent { length: 2, ..extent },
            to: Place::Stripe(StripeId(0), 7),
        },
        Record::Punch { ino, offset: 0, length: 3 },
        Record::Resize { ino, size: 9 },
        Record::Preallocate { ino, offset: 1, length: 11 },
        Record::SetXattr { ino, name: [b'n'].into(), value: Some([b'v'].into()) },
        Record::Heat { ino, uses: 2.0, time: Timestamp::default() },
    ]
}

fn encoded(records: impl Iterator<Item = Record>) -> Vec<u8> {
    records.flat_map(|record| wire::encode(&record)).collect()
}

/// Replays bytes that have passed their checksums, and then uses the tree as a pool would.
fn replay_and_use(bytes: &[u8]) {
    let mut tree = Tree::default();
    let _ = apply_all(&mut tree, bytes);
    tree.buffered_pieces(0);
    for stripe in tree.stripes.descriptions() {
        assert_eq!(stripe.shards().count(), stripe.code().unwrap().n());
        let uses = tree.uses_of(stripe.id);
        assert!(uses.iter().all(|used| used.stripe_range().end <= stripe.geometry.data_bytes));
    }
    let views =
        [0, 1, 2, 3, 4].map(Ino).map(|it| [it, it.within(SnapshotId(1)), it.within(SnapshotId(2))]);
    tree.paths_of(views.as_flattened(), b"s");
    for &ino in views.as_flattened() {
        tree.extents(ino, 0..u64::MAX).count();
        tree.entries(ino, 0).into_iter().flatten().count();
    }
    Image::of(&tree).unique_bytes(SnapshotId(1));
    let checkpoint = encoded(Image::of(&tree).records());
    let mut loader = load::Loader::default();
    Image::of(&tree).records().for_each(|record| loader.apply(&record).unwrap());
    let restored = loader.finish().unwrap();
    assert_eq!(encoded(Image::of(&restored).records()), checkpoint);
    // Extents may join, and rows that no snapshot has are left out.
    if tree.snapshots.era() == Era::FIRST {
        assert_eq!(restored.checkpoint_bytes(), tree.checkpoint_bytes());
        assert_eq!(restored.stripes.census(), tree.stripes.census());
    }
}

/// The sample with snapshots before its last changes, as a journal and as a checkpoint.
fn samples_with_snapshots() -> [Vec<u8>; 2] {
    let snapshot = |id| {
        let (name, created) = (format!("{id}"), Timestamp::default());
        Record::Snapshot(Snapshot { id: SnapshotId(id), name, created, is_scheduled: false }.into())
    };
    let mut records = sample();
    records.insert(9, snapshot(1));
    records.extend([
        snapshot(2),
        snapshot(3),
        Record::Unlink { directory: Ino(2), name: [b'a'].into() },
        Record::Evict(Ino(3)),
        Record::DropSnapshot(SnapshotId(3)),
    ]);
    let (journal, mut tree) = (encoded(records.into_iter()), Tree::default());
    apply_all(&mut tree, &journal).unwrap();
    assert_eq!(tree.get(Ino(3).within(SnapshotId(2))).unwrap().xattr(b"n"), Some(&b"v"[..]));
    [journal, encoded(Image::of(&tree).records())]
}

#[test]
fn the_sample_replays_to_what_it_says() {
    let mut tree = Tree::default();
    apply_all(&mut tree, &encoded(sample().into_iter())).unwrap();
    let extents: Vec<_> = tree.extents(Ino(3), 0..9).map(|it| (it.offset, it.place)).collect();
    assert_eq!(extents, [(3, Place::Stripe(StripeId(0), 8)), (4, Place::Buffer(2))]);
    assert_eq!(tree.preallocations.bytes_of(Ino(3)), 9);
    let paths = [Some("/a/a"), Some("/"), None, Some("/a")].map(|path| path.map(Vec::from));
    assert_eq!(
        (tree.paths_of(&[3, 1, 9, 2].map(Ino), b"s"), tree.stripes.live_bytes()),
        (paths.into(), 1)
    );
}

#[test]
fn the_estimate_of_a_checkpoint_is_near_its_length() {
    let long_ago = Timestamp { seconds: i64::MIN, nanoseconds: 999_999_999 };
    for (first_ino, id, time, size, shares) in [
        (2, 0, Timestamp::now(), 8192, 1.0..1.75),
        (1 << 31, u32::MAX, long_ago, 1 << 62, 0.75..1.0),
    ] {
        let mut tree = Tree::default();
        apply_all(&mut tree, &encoded(sample().into_iter().take(1))).unwrap();
        let (accessed, modified, changed) = (time, time, time);
        let attributes =
            Attributes { permissions: 0o644, uid: id, gid: id, accessed, modified, changed };
        for ino in (first_ino..first_ino + 1000).map(Ino) {
            let extent = Extent { offset: size / 2, length: 4096, place: Place::Buffer(size / 2) };
            let records = [
                Record::Create { ino, kind: Kind::File, attributes },
                Record::Link {
                    directory: Ino::ROOT,
                    name: ino.0.to_string().as_bytes().into(),
                    ino,
                },
                Record::Map { ino, extent },
                Record::Resize { ino, size },
            ];
            records.iter().for_each(|record| tree.apply(record).unwrap());
        }
        let image = Image::of(&tree);
        let mut frames = frame::Framer::new(frame::Key::PLAIN, 0, 0, image.records());
        let length = frames.next_batch(usize::MAX).unwrap().1.len();
        let share = tree.checkpoint_bytes() as f64 / length as f64;
        assert!(shares.contains(&share), "{share}");
    }
}

#[test]
fn the_rows_of_a_small_file_stay_small() {
    let sizes = [size_of::<Inode>(), size_of::<entries::Entry>(), size_of::<extents::Mapping>()];
    assert!(sizes.iter().sum::<usize>() <= 184, "{sizes:?}");
}

proptest! {
    #![proptest_config(testing::seeded(20_000))]

    #[test]
    fn noise_after_sound_records(noise in testing::noise()) {
        replay_and_use(&[encoded(sample().into_iter()), noise].concat());
    }

    #[test]
    fn sound_records_with_one_number_changed(at: prop::sample::Index, shift in 0..64u32, below in 0..3u64) {
        let mut bytes = encoded(sample().into_iter());
        let at = at.index(bytes.len());
        bytes.splice(at..=at, wire::encode(&(u64::MAX >> shift).saturating_sub(below)));
        replay_and_use(&bytes);
    }

    #[test]
    fn records_of_snapshots_with_one_number_changed(form in 0..2usize, at: prop::sample::Index, shift in 0..64u32, below in 0..3u64) {
        let mut bytes = samples_with_snapshots()[form].clone();
        let at = at.index(bytes.len());
        let number = if shift % 2 == 0 { (u64::MAX >> shift).saturating_sub(below) } else { below + u64::from(shift % 4) };
        bytes.splice(at..=at, wire::encode(&number));
        replay_and_use(&bytes);
    }

    #[test]
    fn noise_is_no_frame(noise in testing::noise()) {
        let bytes = [frame::MAGIC, &noise[..]].concat();
        prop_assert!(frame::parse(&frame::Key::PLAIN, 0, &bytes).is_none());
        prop_assert!(frame::claimed_length(&bytes).is_none_or(|length| length <= 2 * wire::MAX_VALUE_BYTES));
    }
}
