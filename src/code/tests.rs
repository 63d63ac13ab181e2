//! The fast construction against the paper's literal one, and decoding against the rank condition.

use fastrand::Rng;

use super::coefficients::cauchy;
use super::extension::Element;
use super::{Code, Error, gf256};

const PLANE_BYTES: usize = 3;

/// `f(point) = sum_j message[j] * point^(256^j)`, by repeated squaring and no shortcut.
fn evaluate(message: &[Element], point: &Element) -> Element {
    let (mut sum, mut power) = (Element::zero(point.0.len()), point.clone());
    for coefficient in message {
        sum.add(&coefficient.times(&power));
        for _ in 0..8 {
            power = power.times(&power);
        }
    }
    sum
}

fn random_bytes(random: &mut Rng, count: usize) -> Vec<u8> {
    (0..count).map(|_| random.u8(..)).collect()
}

fn encode(code: &Code, plane_bytes: usize, mut shards: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    shards.resize(code.n(), vec![0; shards[0].len()]);
    let (data, parities) = shards.split_at_mut(code.k());
    code.encoder().run(plane_bytes, data, parities).unwrap();
    shards
}

fn random_stripe(code: &Code, rows: usize, random: &mut Rng) -> Vec<Vec<u8>> {
    let data = (0..code.k()).map(|_| random_bytes(random, rows * code.planes() * PLANE_BYTES));
    encode(code, PLANE_BYTES, data.collect())
}

fn shuffled_code(k: usize, groups: &[(usize, usize)], random: &mut Rng) -> Code {
    let mut shards: Vec<usize> = (0..groups.iter().map(|group| group.0).sum()).collect();
    random.shuffle(&mut shards);
    let members = groups.iter().map(|&(r, delta)| (shards.drain(..r).collect(), delta));
    Code::with_members(k, members).unwrap()
}

/// Rebuilds `wanted`, checks the bytes, and returns how many shards were read.
fn rebuild(
    code: &Code,
    stripe: &[Vec<u8>],
    available: &[usize],
    wanted: &[usize],
) -> Option<usize> {
    let plan = code.plan(available, wanted).ok()?;
    assert!(plan.sources().iter().all(|source| available.contains(source)));
    let sources: Vec<_> = plan.sources().iter().map(|&source| &stripe[source]).collect();
    let mut rebuilt = vec![vec![0xaa; stripe[0].len()]; wanted.len()];
    plan.run(PLANE_BYTES, &sources, &mut rebuilt).unwrap();
    for (&shard, bytes) in wanted.iter().zip(&rebuilt) {
        assert_eq!(bytes, &stripe[shard], "{code:?}: shard {shard} from {available:?}");
    }
    Some(sources.len())
}

#[test]
fn the_precode_matches_the_published_vectors() {
    #[derive(serde::Deserialize)]
    struct Vector {
        t: usize,
        k: usize,
        message: Vec<String>,
        codeword: Vec<String>,
    }
    let unhex = |text: &String| -> Vec<u8> {
        (0..text.len() / 2)
            .map(|at| u8::from_str_radix(&text[2 * at..][..2], 16).unwrap())
            .collect()
    };
    let lines: Vec<_> = include_str!("../../tests/vectors/gabidulin.jsonl").lines().collect();
    assert!(!lines.is_empty());
    for line in lines {
        let Vector { t, k, message, codeword } = serde_json::from_str(line).unwrap();
        let message: Vec<_> = message.iter().map(unhex).map(Element).collect();
        let codeword: Vec<_> = codeword.iter().map(unhex).collect();
        for (index, symbol) in codeword.iter().enumerate() {
            assert_eq!(&evaluate(&message, &Element::monomial(t, 1, index, 0)).0, symbol);
        }
        let code = Code::new(k, &[(codeword.len(), 2)]).unwrap().with_planes(t);
        assert_eq!(encode(&code, 1, codeword[..k].to_vec())[..codeword.len()], codeword);
    }
}

#[test]
fn every_shard_is_an_evaluation_of_the_data_polynomial() {
    let mut random = Rng::with_seed(3);
    for (k, groups) in [(4, vec![(2, 2), (3, 2)]), (7, vec![(2, 3), (3, 2), (5, 4)])] {
        let code = shuffled_code(k, &groups, &mut random);
        let t = code.planes();
        let mut points: Vec<_> =
            (0..code.precoded()).map(|i| Element::monomial(t, 1, i, 0)).collect();
        // Lemma 4: a local parity is `f` at the same combination of its group's points.
        for group in code.groups() {
            for parity in 0..group.delta() - 1 {
                let mut point = Element::zero(t);
                for (position, &member) in group.members().iter().enumerate() {
                    gf256::add_scaled(&mut point.0, cauchy(parity, position), &points[member].0);
                }
                points.push(point);
            }
        }
        let message: Vec<_> = (0..k).map(|_| Element(random_bytes(&mut random, t))).collect();
        let literal: Vec<_> = points.iter().map(|point| evaluate(&message, point).0).collect();
        assert_eq!(encode(&code, 1, literal[..k].to_vec()), literal);
    }
}

#[test]
fn exactly_the_patterns_of_full_rank_decode() {
    let mut random = Rng::with_seed(4);
    for (k, groups) in [
        (1, vec![(1, 2)]),
        (1, vec![(2, 3), (1, 2)]),
        (3, vec![(2, 2), (1, 2)]),
        (4, vec![(5, 2)]),
        (4, vec![(2, 2), (2, 2), (1, 2)]),
        (2, vec![(4, 4), (3, 3)]),
        (4, vec![(3, 4), (2, 3), (1, 2)]),
        (5, vec![(2, 4), (4, 4)]),
        (7, vec![(2, 3), (3, 2), (5, 2)]),
        (8, vec![(5, 2), (5, 2)]),
    ] {
        let code = shuffled_code(k, &groups, &mut random);
        let stripe = random_stripe(&code, 2, &mut random);
        for pattern in 0..1u32 << code.n() {
            let (available, lost): (Vec<_>, Vec<_>) =
                (0..code.n()).partition(|shard| pattern >> shard & 1 == 1);
            let survivors =
                |group: &super::Group| group.shards().filter(|s| pattern >> s & 1 == 1).count();
            let rank: usize = code.groups().iter().map(|g| survivors(g).min(g.r())).sum();
            assert_eq!(code.is_decodable(&available), rank >= k);
            assert_eq!(rebuild(&code, &stripe, &available, &lost).is_some(), rank >= k);

            let Some(&shard) = random.choice(&lost) else { continue };
            let group = code.groups().iter().find(|g| g.position(shard).is_some()).unwrap();
            let expected_reads = if survivors(group) >= group.r() {
                Some(group.r().min(k))
            } else {
                (rank >= k).then_some(k)
            };
            assert_eq!(rebuild(&code, &stripe, &available, &[shard]), expected_reads);
        }
    }
}

#[test]
fn wide_codes_decode_from_random_minimal_sets() {
    let mut random = Rng::with_seed(5);
    for (k, groups) in [(12, vec![(2, 3), (5, 2), (7, 2)]), (40, vec![(10, 4), (20, 3), (14, 2)])] {
        let code = shuffled_code(k, &groups, &mut random);
        let stripe = random_stripe(&code, 1, &mut random);
        for _ in 0..20 {
            let mut shards: Vec<_> = (0..code.n()).collect();
            random.shuffle(&mut shards);
            let enough = (k..).find(|&count| code.is_decodable(&shards[..count])).unwrap();
            assert_eq!(rebuild(&code, &stripe, &shards[..enough], &shards[enough..]), Some(k));
        }
    }
}

#[test]
fn salvage_uses_the_intact_planes_of_damaged_shards() {
    let code = Code::new(4, &[(5, 2)]).unwrap();
    let stripe = random_stripe(&code, 1, &mut Rng::with_seed(6));
    // Shard 0 is gone, and three others have each lost a different plane.
    let intact = |shard: usize, plane: usize| shard > 3 || (shard != 0 && shard != plane);
    let mut damaged = stripe.clone();
    for (shard, bytes) in damaged.iter_mut().enumerate() {
        let planes = bytes.chunks_mut(PLANE_BYTES).enumerate();
        planes.filter(|(plane, _)| !intact(shard, *plane)).for_each(|(_, bytes)| bytes.fill(0x55));
    }
    let mut rebuilt = [vec![0; stripe[0].len()]];
    let (solved, plan) = code.salvage_plan(intact, 0);
    assert_eq!(solved, [0, 1, 2, 3, 4]);
    plan.run(PLANE_BYTES, &damaged, &mut rebuilt).unwrap();
    assert_eq!(rebuilt[0], stripe[0]);
    assert!(code.salvage_plan(|shard, _| shard > 2, 0).0.is_empty());
}

#[test]
fn bad_parameters_and_buffers_are_errors() {
    for (k, groups) in [
        (0, vec![(1, 2)]),
        (3, vec![(2, 2)]),
        (1, vec![]),
        (1, vec![(1, 1)]),
        (1, vec![(0, 2), (1, 2)]),
        (1, vec![(256, 2)]),
        (1, vec![(2, 256)]),
        (1, vec![(usize::MAX, 2), (2, usize::MAX)]),
    ] {
        assert!(matches!(Code::new(k, &groups), Err(Error::Parameters(_))), "{groups:?}");
    }
    assert!(Code::with_members(1, [(vec![0, 0], 2)]).is_err());

    let code = Code::new(2, &[(3, 2)]).unwrap();
    assert_eq!(code.plan(&[0], &[1]).unwrap_err(), Error::Undecodable { rank: 1, k: 2 });
    for (available, wanted) in [(&[0, 9], &[1, 2]), (&[0, 1], &[1, 2]), (&[0, 1], &[2, 2])] {
        assert!(matches!(code.plan(available, wanted), Err(Error::Shards(_))));
    }
    let encoder = code.encoder();
    assert!(encoder.run(1, &[[0; 3]; 2], &mut [[0; 3]; 2]).is_ok());
    assert!(encoder.run(1, &[[0; 3]; 1], &mut [[0; 3]; 2]).is_err());
    assert!(encoder.run(1, &[[0; 6]; 2], &mut [[0; 3]; 2]).is_err());
    for plane_bytes in [0, 2, usize::MAX] {
        assert!(encoder.run(plane_bytes, &[[0; 3]; 2], &mut [[0; 3]; 2]).is_err());
    }
}
