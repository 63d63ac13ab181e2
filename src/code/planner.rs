//! Chooses which shards to read, and derives the steps that turn them into the wanted ones.
//!
//! Three methods, cheapest first: the local code of one group; rotated Reed-Solomon from any `k`
//! precoded shards; and, when fewer are known, a small system over `F` that makes up the rest.

use std::collections::BTreeMap;

use super::builder::{Builder, Slot};
use super::coefficients::{cauchy, lagrange, local_row};
use super::extension::{self, Element};
use super::span::Span;
use super::{Code, Error, Group, Plan, gf256};

pub fn encoder(code: &Code) -> Plan {
    let parities: Vec<usize> = (code.k()..code.n()).collect();
    let mut derivation = Derivation::new(code, code.planes(), (0..code.k()).collect(), &parities);
    derivation.interpolate(&parities[..code.precoded() - code.k()]);
    derivation.finish(&parities)
}

pub fn cheapest(code: &Code, available: &[usize], wanted: &[usize]) -> Result<Plan, Error> {
    check_numbers(code, available, wanted)?;
    let rank = code.rank(|shard| available.contains(&shard));
    let undecodable = Error::Undecodable { rank, k: code.k() };
    match local(code, available, wanted) {
        Some(plan) if plan.sources().len() <= code.k() || rank < code.k() => Ok(plan),
        _ if rank < code.k() => Err(undecodable),
        _ => global(code, available, wanted).ok_or(undecodable),
    }
}

fn check_numbers(code: &Code, available: &[usize], wanted: &[usize]) -> Result<(), Error> {
    if let Some(shard) = available.iter().chain(wanted).find(|&&shard| shard >= code.n()) {
        return Err(Error::Shards(format!("no shard {shard} in a code of {} shards", code.n())));
    }
    for (index, shard) in wanted.iter().enumerate() {
        if available.contains(shard) || wanted[..index].contains(shard) {
            return Err(Error::Shards(format!("shard {shard} is wanted twice, or also available")));
        }
    }
    Ok(())
}

pub fn local(code: &Code, available: &[usize], wanted: &[usize]) -> Option<Plan> {
    let mut sources = Vec::new();
    for group in code.groups() {
        if group.shards().any(|shard| wanted.contains(&shard)) {
            let survivors: Vec<_> = group.shards().filter(|s| available.contains(s)).collect();
            sources.extend_from_slice(survivors.get(..group.r())?);
        }
    }
    Some(Derivation::new(code, 1, sources, wanted).finish(wanted))
}

/// Needs the rank condition, under which the system over `F` is never singular.
fn global(code: &Code, available: &[usize], wanted: &[usize]) -> Option<Plan> {
    let sources = independent_shards(code, available, wanted);
    let mut derivation = Derivation::new(code, code.planes(), sources, wanted);
    for group in code.groups() {
        derivation.repair_within(group, group.members());
    }
    // A wanted local parity needs all the members of its group.
    let mut needed = Vec::new();
    for group in code.groups() {
        let for_parity = group.parities().any(|parity| wanted.contains(&parity));
        let members = group.members().iter().filter(|m| for_parity || wanted.contains(m));
        needed.extend(members.filter(|member| !derivation.known.contains_key(member)));
    }
    if derivation.known_precoded().len() == code.k() {
        derivation.interpolate(&needed);
    } else if !needed.is_empty() {
        derivation.solve(&needed)?;
    }
    Some(derivation.finish(wanted))
}

/// `k` shards of rank `k`, with as few as possible that need the system over `F`.
fn independent_shards(code: &Code, available: &[usize], wanted: &[usize]) -> Vec<usize> {
    let mut groups: Vec<&Group> = code.groups().iter().collect();
    // A group with more than `k` members can then repair itself from `k` of them.
    groups.sort_by_key(|group| !group.shards().any(|shard| wanted.contains(&shard)));
    let mut chosen = Vec::new();
    let mut parities_by_group = Vec::new();
    for group in groups {
        let survivors = group.shards().filter(|s| available.contains(s)).take(group.r());
        let (members, parities): (Vec<_>, Vec<_>) = survivors.partition(|&s| s < code.precoded());
        let completes_group = members.len() + parities.len() == group.r();
        chosen.extend(members);
        parities_by_group.push((!completes_group, parities));
    }
    parities_by_group.sort_by_key(|(partial, parities)| (*partial, parities.len()));
    chosen.extend(parities_by_group.into_iter().flat_map(|(_, parities)| parities));
    chosen.truncate(code.k());
    chosen
}

/// A plan in the making, and the shards that it has read or computed so far.
struct Derivation<'a> {
    code: &'a Code,
    builder: Builder,
    known: BTreeMap<usize, Slot>,
}

impl<'a> Derivation<'a> {
    fn new(code: &'a Code, planes: usize, sources: Vec<usize>, wanted: &[usize]) -> Self {
        let mut builder = Builder::new(planes, sources.clone(), wanted);
        let known = sources.into_iter().map(|shard| (shard, builder.slot_for(shard))).collect();
        Self { code, builder, known }
    }

    fn known_precoded(&self) -> Vec<usize> {
        self.known.range(..self.code.precoded()).map(|(&shard, _)| shard).collect()
    }

    fn slots(&self, shards: &[usize]) -> Vec<Slot> {
        shards.iter().map(|shard| self.known[shard]).collect()
    }

    /// Precoded shards as operands of a rotated step: shard `i` is shifted by `i`.
    fn shifted(&self, shards: &[usize]) -> Vec<(Slot, usize)> {
        shards.iter().map(|&shard| (self.known[&shard], shard)).collect()
    }

    /// Gives slots to shards that the next step computes.
    fn learn(&mut self, shards: &[usize]) {
        for &shard in shards {
            self.known.insert(shard, self.builder.slot_for(shard));
        }
    }

    /// Computes those of `shards` that lie in `group`, if `r` of its shards are known.
    fn repair_within(&mut self, group: &Group, shards: &[usize]) {
        let (mut basis, mut missing): (Vec<_>, Vec<_>) =
            group.shards().partition(|shard| self.known.contains_key(shard));
        missing.retain(|shard| shards.contains(shard));
        if basis.len() < group.r() || missing.is_empty() {
            return;
        }
        basis.truncate(group.r());
        let rows_of = |shards: &[usize]| -> Vec<Vec<u8>> {
            let positions = shards.iter().filter_map(|&shard| group.position(shard));
            positions.map(|position| local_row(group.r(), position)).collect()
        };
        // The local code is MDS, so any `r` of its shards span the others.
        let span = Span::of(group.r(), &rows_of(&basis));
        let rows: Vec<_> = rows_of(&missing).iter().filter_map(|row| span.express(row)).collect();
        self.learn(&missing);
        self.builder.bytewise(&self.slots(&basis), &self.slots(&missing), &rows);
    }

    /// Computes precoded shards from the `k` known ones.
    fn interpolate(&mut self, missing: &[usize]) {
        let basis = self.known_precoded();
        let rows: Vec<_> =
            missing.iter().map(|&m| lagrange(self.code.planes(), &basis, m)).collect();
        self.learn(missing);
        self.builder.rotated(&self.shifted(&basis), &self.shifted(missing), &rows);
    }

    /// Computes the `needed` precoded shards when fewer than `k` are known.
    ///
    /// Enough unknown shards to make `k` are *free*. Each other one is *tied*: an interpolation
    /// of the known shards (its *partial* value) plus one of the free shards. Each local parity
    /// that is left then gives one equation in the free shards, and only those are solved over `F`.
    fn solve(&mut self, needed: &[usize]) -> Option<()> {
        let (code, t) = (self.code, self.code.planes());
        let known = self.known_precoded();
        let mut free: Vec<_> = (0..code.precoded()).filter(|s| !known.contains(s)).collect();
        free.sort_by_key(|shard| !needed.contains(shard));
        let tied = free.split_off(code.k() - known.len());
        let basis = [&known[..], &free[..]].concat();
        let (from_known, from_free): (Vec<_>, Vec<_>) = (tied.iter())
            .map(|&shard| {
                let mut row = lagrange(t, &basis, shard);
                let rest = row.split_off(known.len());
                (row, rest)
            })
            .unzip();
        let partials: Vec<_> = tied.iter().map(|&shard| (self.builder.scratch(), shard)).collect();
        self.builder.rotated(&self.shifted(&known), &partials, &from_known);

        let (mut syndromes, mut system) = (Vec::new(), Vec::new());
        for group in code.groups() {
            if group.members().iter().all(|member| known.contains(member)) {
                continue;
            }
            for (index, parity) in group.parities().enumerate() {
                let Some(&parity_slot) = self.known.get(&parity) else { continue };
                let mut terms = vec![(parity_slot, 1)];
                let mut equation = vec![Element::zero(t); free.len()];
                for (position, member) in group.members().iter().enumerate() {
                    let factor = cauchy(index, position);
                    if let Some(at) = free.iter().position(|shard| shard == member) {
                        equation[at].add(&Element::monomial(t, factor, 0, 0));
                    } else if let Some(at) = tied.iter().position(|shard| shard == member) {
                        terms.push((partials[at].0, factor));
                        for (column, entry) in equation.iter_mut().enumerate() {
                            let share = gf256::multiply(factor, from_free[at][column]);
                            entry.add(&Element::monomial(t, share, *member, free[column]));
                        }
                    } else {
                        terms.push((self.known[member], factor));
                    }
                }
                let (inputs, row): (Vec<_>, Vec<_>) = terms.into_iter().unzip();
                let syndrome = self.builder.scratch();
                self.builder.bytewise(&inputs, &[syndrome], &[row]);
                syndromes.push(syndrome);
                system.push(equation);
            }
        }
        self.learn(&free);
        self.builder.dense(&syndromes, &self.slots(&free), &extension::invert(t, system)?);

        for (at, shard) in tied.iter().enumerate().filter(|(_, shard)| needed.contains(shard)) {
            self.learn(&[*shard]);
            let inputs = [&self.shifted(&free)[..], &[partials[at]]].concat();
            let row = [&from_free[at][..], &[1]].concat();
            self.builder.rotated(&inputs, &self.shifted(&[*shard]), &[row]);
        }
        Some(())
    }

    /// Computes what is still wanted from the local groups.
    fn finish(mut self, wanted: &[usize]) -> Plan {
        for group in self.code.groups() {
            self.repair_within(group, wanted);
        }
        self.builder.finish()
    }
}
