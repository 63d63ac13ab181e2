//! A stripe's description in a fraction of the memory. Most of it is the same for many stripes.

use std::collections::HashSet;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::ids::{BackendId, GroupId, StripeId};
use crate::layout::{ClassName, Geometry, LocalGroup, Shape, Stripe, Transform};

/// How a stripe is grouped. Its groups count from 0, and have roles in place of backends.
#[derive(PartialEq, Eq, Hash)]
pub struct Form {
    pub shape: Shape,
    plane_bytes: usize,
    pub classes: Vec<ClassName>,
    groups: Vec<LocalGroup>,
}

impl Form {
    /// `None` if a parity is on none of the stripe's backends.
    fn of(stripe: &Stripe) -> Option<Self> {
        let mut groups = stripe.groups.clone();
        for (number, group) in (0..).zip(&mut groups) {
            group.id = GroupId(number);
            for parity in &mut group.parities {
                *parity = BackendId(stripe.backends.iter().position(|it| it == parity)? as u16);
            }
        }
        let (plane_bytes, classes) = (stripe.geometry.plane_bytes, stripe.classes.clone());
        Some(Self { shape: stripe.shape, plane_bytes, classes, groups })
    }

    /// It allocates nothing.
    fn is_that_of(&self, stripe: &Stripe) -> bool {
        let is_alike = |(own, other): (&LocalGroup, &LocalGroup)| {
            let parities = own.parities.iter().map(|role| stripe.backends.get(usize::from(role.0)));
            (own.class, &own.members) == (other.class, &other.members)
                && parities.eq(other.parities.iter().map(Some))
        };
        (self.shape, self.plane_bytes) == (stripe.shape, stripe.geometry.plane_bytes)
            && (&self.classes, self.groups.len()) == (&stripe.classes, stripe.groups.len())
            && self.groups.iter().zip(&stripe.groups).all(is_alike)
    }
}

#[derive(Clone)]
pub struct Description {
    pub id: StripeId,
    salt: u64,
    data_bytes: u32,
    shard_bytes: u32,
    pub form: Arc<Form>,
    pub backends: SmallVec<[BackendId; 8]>,
    /// Empty if they count from 0.
    group_ids: Box<[GroupId]>,
    pub transform: Transform,
}

impl Description {
    pub fn geometry(&self) -> Geometry {
        let (data_bytes, shard_bytes) = (self.data_bytes as usize, self.shard_bytes as usize);
        Geometry { data_bytes, shard_bytes, plane_bytes: self.form.plane_bytes }
    }

    pub fn unpack(&self) -> Stripe {
        let mut groups = self.form.groups.clone();
        groups.iter_mut().zip(&self.group_ids).for_each(|(group, id)| group.id = *id);
        for parity in groups.iter_mut().flat_map(|group| &mut group.parities) {
            *parity = self.backends[usize::from(parity.0)];
        }
        let (id, salt, shape, geometry) = (self.id, self.salt, self.form.shape, self.geometry());
        let (backends, classes) = (self.backends.to_vec(), self.form.classes.clone());
        let transform = self.transform.clone();
        Stripe { id, salt, shape, geometry, backends, classes, groups, transform }
    }
}

#[derive(Default)]
pub struct Forms {
    all: HashSet<Arc<Form>>,
    /// How many were in use when they were last counted.
    used_count: usize,
    /// Most likely that of the next stripe too.
    recent: Option<Arc<Form>>,
}

impl Forms {
    /// `None` if the stripe is not safe to compute with.
    pub fn pack(&mut self, stripe: &Stripe) -> Option<Description> {
        let form = match self.recent.take().filter(|form| form.is_that_of(stripe)) {
            Some(recent) => recent,
            None => self.find_or_add(stripe)?,
        };
        self.recent = Some(Arc::clone(&form));
        let is_plain = (0..).zip(&stripe.groups).all(|(number, group)| group.id.0 == number);
        let Geometry { data_bytes, shard_bytes, .. } = stripe.geometry;
        stripe.has_valid_sizes().then(|| Description {
            id: stripe.id,
            salt: stripe.salt,
            data_bytes: data_bytes as u32,
            shard_bytes: shard_bytes as u32,
            form,
            backends: SmallVec::from_slice(&stripe.backends),
            group_ids: stripe.groups.iter().filter(|_| !is_plain).map(|it| it.id).collect(),
            transform: stripe.transform.clone(),
        })
    }

    fn find_or_add(&mut self, stripe: &Stripe) -> Option<Arc<Form>> {
        let form = Form::of(stripe)?;
        if let Some(known) = self.all.get(&form) {
            return Some(Arc::clone(known));
        }
        if self.all.len() > 2 * self.used_count {
            self.all.retain(|form| Arc::strong_count(form) > 1);
            self.used_count = self.all.len();
        }
        let form = stripe.has_valid_grouping().then(|| Arc::new(form))?;
        self.all.insert(Arc::clone(&form));
        Some(form)
    }
}
