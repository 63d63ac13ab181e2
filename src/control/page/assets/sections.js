// Each export fills the element with its name as id, from `status.json`.

import { bar, bytes, chart, counted, duration, element, key, milliseconds, percent, quiet, sentence, table, time } from "./parts.js";

/** A tone, and a sign that says the same without colour. */
const LOOKS = {
  healthy: ["good", "✓"],
  degraded: ["poor", "▲"],
  "data-unreadable": ["bad", "✕"],
  online: ["good", "✓"],
  rebuilding: ["poor", "↻"],
  missing: ["bad", "✕"],
  offline: ["bad", "✕"],
};
const ROLES = { data: "D", global: "G", local: "L" };

function signed(word, text = word) {
  const [tone, sign] = LOOKS[word] ?? ["quiet", "○"];
  return element(`span.state.${tone}`, `${sign} ${text}`);
}

export const pool = (status) => `pool ${status.pool}${status.is_encrypted ? ", encrypted" : ""}${status.is_read_only ? ", read-only" : ""}`;

export function health(status) {
  const name = status.health[0].toUpperCase() + status.health.slice(1).replace("-", " ");
  const domains = status.can_lose_domains;
  return [
    element("p.verdict", signed(status.health, name)),
    element(
      "p.margin",
      "Can lose ",
      element("strong", counted(status.can_lose, "backend")),
      domains > 0 && [" or ", element("strong", counted(domains, "whole domain"))],
      domains === 0 ? " now, but no whole domain." : " now.",
      status.can_lose < status.tolerate && ` When healthy, it can lose ${status.tolerate}.`,
    ),
    !status.has_quorum && element("p.bad", "Nothing can be written."),
    status.unreadable_files > 0 && element("p.bad", `${counted(status.unreadable_files, "file")} cannot be read in full.`),
    !status.is_verified && quiet("Not yet verified: this goes by the damage that has been found so far."),
  ];
}

export const advice = (status) =>
  status.advice ? element("p", element("strong", "Next: "), sentence(status.advice)) : quiet("Nothing to do.");

export const space = (status) => [
  bar(status.used_bytes + status.free_bytes, status.used_bytes),
  quiet(
    `${bytes(status.used_bytes)} used, ${bytes(status.free_bytes)} free`,
    status.compression_saved_bytes > 0 && `; compression saves ${bytes(status.compression_saved_bytes)}`,
  ),
];

export const warnings = (status) =>
  status.warnings.map(({ kind, text }) =>
    element("p", element("span.poor", "▲ "), sentence(text ?? `\`udlrcfs status\` has a warning of the kind "${kind}"`)),
  );

const remaining = (work) =>
  element(
    "p",
    element("strong", `${bytes(work.left_bytes)} left`),
    work.bytes_per_second == null ? "; no rate is known" : `, at ${bytes(work.bytes_per_second)}/s`,
    work.seconds_left != null && `; about ${duration(work.seconds_left)} to go`,
  );

export const rebuild = ({ rebuild, inventory, background, damaged_stripes }) => [
  rebuild ? remaining(rebuild) : element("p", damaged_stripes ? "None is under way." : "None is needed."),
  inventory && quiet(`The inventory of shards is ${percent(inventory.done, inventory.total)} done.`),
  quiet(`${counted(damaged_stripes, "stripe")} damaged; ${background.healed} healed since the mount.`),
];

export const scrub = ({ scrubbing, last_scrub }) => [
  scrubbing ? remaining(scrubbing) : element("p", "None is under way."),
  quiet(last_scrub == null ? "None has ended yet." : `The last ended on ${time(last_scrub)}.`),
];

function backend(it, latency) {
  const counts = {
    "I/O error": it.counters.io_errors,
    "checksum error": it.counters.checksum_errors,
    "absent shard": it.absent_shards,
    "rotten shard": it.rotten_shards,
  };
  const errors = Object.entries(counts).filter(([, count]) => count > 0).map(([noun, count]) => counted(count, noun));
  const used = it.total_bytes - it.free_bytes;
  // Those that belong on it may not all be there.
  const shards = Math.min(used, it.shard_bytes);
  return element(
    "tr",
    element("td.path", it.path, it.reason && quiet(sentence(it.reason))),
    element("td", signed(it.state)),
    element(
      "td.fill",
      it.total_bytes > 0 && bar(it.total_bytes, shards, used - shards),
      quiet(`${bytes(it.shard_bytes)} ${it.state === "online" ? "of shards" : "when whole"}`, it.total_bytes > 0 && `, ${bytes(it.free_bytes)} free`),
    ),
    errors.length ? element("td.poor", errors.join(", ")) : element("td.quiet", it.is_readable ? "no errors" : "–"),
    element("td.quiet", `read ${milliseconds(latency?.read_seconds)}, write ${milliseconds(latency?.write_seconds)}`),
  );
}

/** Rows for the backends, under a heading for each domain if there are any. */
function byDomain(all, columns, row) {
  const domains = [...new Set(all.map((it) => it.domain))];
  const heading = (domain) => Object.assign(element("th.domain", domain ?? "no domain"), { colSpan: columns });
  return domains.flatMap((domain) => [
    domains.some(Boolean) && element("tr", heading(domain)),
    all.filter((it) => it.domain === domain).map(row),
  ]);
}

export function backends(status) {
  const headings = ["Backend", "State", "Fill", "Errors", "Latency, last minute"];
  const row = (it) => backend(it, status.latencies.find(({ id }) => id === it.id));
  return [
    table(headings, byDomain(status.backends, headings.length, row)),
    quiet(key("solid", "shards"), key("striped", "all else on its disk")),
  ];
}

function shard(it) {
  const isLost = it.state !== "ok" || it.is_rotten;
  return element(`span.shard.${isLost ? "lost" : it.role}`, ROLES[it.role], isLost && "✕");
}

export function stripe({ stripe, backends }) {
  if (!stripe) return quiet("No stripe holds any data.");
  const on = (id, group) => group.shards.filter((it) => it.backend_id === id);
  const holders = backends.filter(({ id }) => stripe.groups.some((group) => on(id, group).length));
  const row = ({ id, path }) =>
    element("tr", element("td.path", path), stripe.groups.map((group) => element("td.group", on(id, group).map(shard))));
  const headings = ["Backend", ...stripe.groups.map((it) => [it.class, element("small", `reads ${Math.min(it.r, stripe.k)}`)])];
  const legend = (role, state, words) => element("span.key", shard({ role, state }), words);
  return [
    quiet("Each column is a group. A lost shard is rebuilt from the others in its column."),
    table(headings, byDomain(holders, headings.length, row)),
    quiet(legend("data", "ok", "data"), legend("global", "ok", "global parity"), legend("local", "ok", "local parity"), legend("data", "", "lost")),
  ];
}

export function classes({ classes }) {
  const most = Math.max(...classes.map((it) => it.data_bytes + it.parity_bytes));
  const row = (it) =>
    element(
      "div.row",
      element("span", element("strong", it.name), ` r=${it.r}`),
      bar(most, it.data_bytes, it.parity_bytes),
      element("span.quiet", `${bytes(it.data_bytes)} + ${bytes(it.parity_bytes)}`),
    );
  return [element("div.rows", classes.map(row)), quiet(key("solid", "data"), key("striped", "parity"))];
}

export function repairs({ counters, background, cache }) {
  const blocks = counters.local_repairs + counters.global_repairs;
  if (!blocks) return quiet("Nothing has been repaired since the mount.");
  const costs = [
    ["all", blocks, counters.repair_reads, counters.reed_solomon_reads],
    ...Object.entries(background.rebuilds).map(([name, it]) => [`healing ${name}`, it.rebuilt_bytes, it.read_bytes, it.reed_solomon_bytes]),
  ].map(([name, rebuilt, ...reads]) => [name, ...reads.map((it) => it / (rebuilt || 1))]);
  const most = Math.max(...costs.flatMap(([, ...reads]) => reads));
  const row = ([name, ours, theirs]) =>
    element(
      "div.row",
      element("strong", name),
      element("div", bar(most, ours), bar(most, 0, theirs)),
      element("span.quiet", `${ours.toFixed(1)} beside ${theirs.toFixed(1)}`),
    );
  return [
    quiet(`Blocks read for each one rebuilt. Of ${blocks.toLocaleString("en")}, ${percent(counters.local_repairs, blocks)} came from their own group.`, cache && " What the cache has is copied instead."),
    element("div.rows", costs.map(row)),
    quiet(key("solid", "this pool"), key("striped", "Reed-Solomon, as wide")),
  ];
}

function throughput(samples, source) {
  const [read, written] = ["read", "written"].map((way) => samples.map((it) => [it.seconds_ago, it[`${source}_${way}`]]));
  const now = (points) => `${bytes(points.at(-1)?.[1] ?? 0)}/s`;
  const top = Math.max(0, ...[...read, ...written].map(([, rate]) => rate));
  return [element("p", key("read", `read ${now(read)}`), key("written", `written ${now(written)}`)), chart({ read, written }, top)];
}

export const files = (status) => throughput(status.throughput, "file");

export const traffic = (status) => throughput(status.throughput, "backend");

export const snapshots = (status) =>
  status.snapshots
    ? [
        element("p", element("strong", counted(status.snapshots, "snapshot")), `; the newest is from ${time(status.last_snapshot)}.`),
        quiet(`${bytes(status.snapshot_bytes)} is kept only for snapshots.`),
      ]
    : quiet("There are none.");

export function cache({ cache }) {
  if (!cache) return quiet("None is configured.");
  const read = cache.hit_bytes + cache.miss_bytes;
  return [
    element("p", signed(cache.problem ? "degraded" : "online", cache.state), " ", element("span.path", cache.path)),
    bar(cache.size_bytes, cache.used_bytes),
    quiet(
      `${bytes(cache.used_bytes)} of ${bytes(cache.size_bytes)} used`,
      read > 0 && `; it has served ${percent(cache.hit_bytes, read)} of ${bytes(read)} read`,
    ),
  ];
}
