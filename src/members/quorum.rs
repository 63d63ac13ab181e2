//! How many members are enough. It is a function of their states alone.

use super::Trust;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub tolerate: usize,
    /// The administrator has chosen to go on without a quorum, and this many members will do.
    pub waiver: Option<usize>,
}

/// Some of a pool's members, among all that have a vote.
#[derive(Clone, Copy, Debug, Default)]
pub struct Votes {
    members: usize,
    counted: usize,
    offline: usize,
}

impl Votes {
    /// A crash could yet undo a newcomer's membership, so it has no vote.
    pub fn with(self, state: &Trust, counts: bool) -> Self {
        let one_if = |condition: bool| usize::from(condition && !state.is_newcomer());
        Self {
            members: self.members + one_if(true),
            counted: self.counted + one_if(counts),
            offline: self.offline + one_if(state.is_offline()),
        }
    }
}

impl Rule {
    pub fn is_met(self, votes: Votes) -> bool {
        self.is_met_unwaived(votes) || self.waiver.is_some_and(|least| votes.counted >= least)
    }

    fn is_met_unwaived(self, Votes { members, counted, offline }: Votes) -> bool {
        // An offline half could be writing elsewhere. A deleted half cannot.
        let is_enough = 2 * counted > members || (2 * counted == members && offline == 0);
        is_enough && members - counted <= self.tolerate
    }

    /// A waiver covers the losses that it was given for and no more, so it shrinks as members get in
    /// step, and ends with the outage.
    pub fn tightened(self, in_step: Votes) -> Self {
        let waiver = self.waiver.filter(|_| !self.is_met_unwaived(in_step));
        Self { waiver: waiver.map(|least| least.max(in_step.counted)), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::super::trust::{Event, Outage, TreeCopy};
    use super::*;

    /// Members are bits. Those that are neither counted nor deleted are offline.
    fn votes(members: u32, counted: u32, deleted: u32) -> Votes {
        (0..members).fold(Votes::default(), |votes, member| {
            let counts = counted >> member & 1 == 1;
            let event = match (counts, deleted >> member & 1 == 1) {
                (true, _) => Event::Attached(TreeCopy::Current),
                (false, true) => Event::Deleted,
                (false, false) => Event::Failed(Outage::Denied),
            };
            votes.with(&Trust::UNSEEN.after(event).0, counts)
        })
    }

    #[test]
    fn two_quorums_share_a_member_unless_one_has_been_deleted() {
        for (members, tolerate) in (2..=6).flat_map(|n| (1..n as usize).map(move |t| (n, t))) {
            let (rule, sets) = (Rule { tolerate, waiver: None }, 0..1 << members);
            let views = sets.clone().flat_map(|own| sets.clone().map(move |gone| (own, gone)));
            let quorums: Vec<_> = views
                .filter(|&(own, gone)| own & gone == 0 && rule.is_met(votes(members, own, gone)))
                .collect();
            for &(first, gone_then) in &quorums {
                assert!((members - first.count_ones()) as usize <= tolerate);
                for &(second, gone) in &quorums {
                    assert!(first & second != 0 || (first & !gone, second & !gone_then) == (0, 0));
                }
            }
        }
    }

    #[test]
    fn a_waiver_covers_no_further_loss_and_ends_with_the_outage() {
        let in_step = |count: u32| votes(6, (1 << count) - 1, 0);
        let forced = Rule { tolerate: 2, waiver: Some(1) }.tightened(in_step(2));
        assert!(forced.is_met(in_step(2)) && !forced.is_met(in_step(1)));
        assert!(!forced.tightened(in_step(3)).tightened(in_step(1)).is_met(in_step(2)));
        assert_eq!(forced.tightened(in_step(4)).waiver, None);
    }
}
