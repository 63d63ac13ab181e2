//! What `status` says of work that is under way.

use super::scene::{Scene, create};
use crate::control::Status;
use crate::upkeep::{Progress, Upkeep};

#[test]
fn a_scrub_says_what_is_left_while_it_runs_and_also_after_a_remount() {
    let scene = Scene::new(6);
    let first = Upkeep::new(scene.mount());
    let file = create(&first.pool, b"file").unwrap();
    first.pool.write(file, 0, vec![1; 2 << 20].into()).unwrap();
    let scrub = |upkeep: &Upkeep, most_steps: usize| {
        let mut left = Vec::new();
        let outcome = upkeep.scrub(&mut |Progress { task, done, total, .. }| {
            if task == "scrub" {
                left.push(total - done);
                assert_eq!(Status::as_known(upkeep).scrubbing.unwrap().left_bytes, total - done);
            }
            left.len() < most_steps
        });
        assert!(Status::as_known(upkeep).scrubbing.is_none());
        assert_eq!(outcome.is_ok(), left.len() < most_steps);
        left
    };
    let (whole, start) = (scrub(&first, usize::MAX), scrub(&first, 2));
    assert!(whole.len() > 3 && whole.last() == Some(&0));
    first.close().unwrap();
    drop(first);
    assert_eq!([start, scrub(&Upkeep::new(scene.mount()), usize::MAX)].concat(), whole);
}
