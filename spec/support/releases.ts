// A small application whose entities change from release to release, and whose views follow as a developer's would.
// A column keeps its `id` through renames and retypes, which is how a test knows what a view still shows.
import fc from 'fast-check'

/** The options of each column type, and SQL for a value of it from the row's `id` and a number. */
const TYPES = {
  int: [{ type: 'int' }, (n) => `id + ${n}`],
  bigint: [{ type: 'bigint' }, (n) => `id + ${n}`],
  text: [{ type: 'text' }, (n) => `'t' || id + ${n}`],
  short: [{ type: 'varchar', length: 20 }, (n) => `'v' || id + ${n}`],
  long: [{ type: 'varchar', length: 40 }, (n) => `'v' || id + ${n}`],
  money: [{ type: 'numeric', precision: 10, scale: 2 }, (n) => `id + ${n}.25`],
  fortune: [{ type: 'numeric', precision: 14, scale: 2 }, (n) => `id + ${n}.25`],
  day: [{ type: 'date' }, (n) => `date '2024-01-01' + id + ${n}`],
  state: [{ type: 'enum', enum: ['new', 'open'] }, (n) => (n % 2 ? "'new'" : "'open'")],
  stage: [{ type: 'enum', enum: ['open', 'new', 'done'] }, (n) => (n % 2 ? "'new'" : "'open'")],
}

/** The retypes that TypeORM writes without a drop, or that are the most common. */
const WIDER = {
  int: 'bigint',
  short: 'long',
  money: 'fortune',
  fortune: 'money',
  state: 'stage',
  stage: 'state',
}

const KINDS = {
  plain: {},
  materialized: { materialized: true },
  incremental: { materialized: true, incremental: { key: ['id'] } },
}

const pick = (list, n) => list[n % list.length]
const index = fc.noBias(fc.nat(999))
const oneOf = (...values) => fc.noBias(fc.constantFrom(...values))
const listOf = (item, minLength, maxLength) => fc.noBias(fc.array(item, { minLength, maxLength }))

const change = fc.record({
  verb: oneOf('rename', 'rename', 'widen', 'widen', 'retype', 'add', 'add', 'drop'),
  table: oneOf('ticket', 'ticket', 'agent'),
  column: index,
  type: oneOf(...Object.keys(TYPES)),
  /** Views keep a renamed column's old name; or a new column is NOT NULL. */
  flag: oneOf(false, false, false, true),
  /** Which views show a new column, as bits. */
  shownBy: index,
})

export const releaseDraw = fc.record({
  changes: listOf(change, 1, 3),
  transaction: oneOf('all', 'all', 'each'),
  handMade: listOf(fc.record({ source: index, column: index, materialized: oneOf(false, true) }), 0, 2),
})

export const applicationDraw = fc.record({
  types: listOf(oneOf(...Object.keys(TYPES)), 8, 8),
  views: listOf(
    fc.record({ kind: oneOf(...Object.keys(KINDS)), isStar: oneOf(false, false, true), shows: index }),
    4,
    4,
  ),
})

/** Two tables, three views on them, and a view on the first of those. */
export function firstRelease({ types, views }) {
  const columns = types.map((type, id) => ({ id, type, name: `c${id}`, table: id < 5 ? 'ticket' : 'agent' }))
  const onTables = ['ticket', 'ticket', 'agent'].map((table, position) => {
    const { kind, isStar, shows } = views[position]
    const shown = columns.filter((column) => column.table === table && (shows >> (column.id % 5)) & 1)
    return { name: `v${position}`, table, kind, isStar, shows: shown.map(({ id }) => ({ id })) }
  })
  const top = { name: 'top', above: 'v0', kind: views[3].kind === 'plain' ? 'plain' : 'materialized' }
  return { columns, views: [...onTables, top], nextId: columns.length }
}

export function nextRelease(before, changes) {
  const release = structuredClone(before)
  for (const { verb, table, type, flag, shownBy, ...draw } of changes) {
    const own = release.columns.filter((column) => column.table === table)
    const candidates = verb === 'widen' ? own.filter((column) => WIDER[column.type]) : own
    const column = pick(candidates, draw.column)
    const id = release.nextId++
    if (verb === 'add' || !column) {
      release.columns.push({ id, type, table, name: `c${id}`, isRequired: flag })
      for (const [position, view] of release.views.entries())
        if (view.table === table && (shownBy >> position) & 1) view.shows.push({ id })
    } else if (verb === 'rename') {
      for (const shown of release.views.flatMap(({ shows = [] }) => shows))
        if (flag && shown.id === column.id) shown.alias ??= column.name
      column.name = `c${id}`
    } else if (verb === 'drop') {
      release.columns = release.columns.filter((other) => other !== column)
    } else {
      column.type = verb === 'widen' ? WIDER[column.type] : type
    }
  }
  return release
}

/** The table columns that a view shows, each with its name in the view as `as`. */
export function shownBy(release, view) {
  if (view.above) return shownBy(release, release.views[0])
  return release.columns.flatMap((column) => {
    const shown = view.isStar ? column.table === view.table : view.shows.find(({ id }) => id === column.id)
    return shown ? { ...column, as: shown.alias ?? column.name } : []
  })
}

/** The entities and views of a release, for `dataSourceOf`. An ordinary materialized view tells which transaction filled it. */
export function declarationsOf(release) {
  const columnsOf = (table) =>
    release.columns
      .filter((column) => column.table === table)
      .map(({ name, type, isRequired }) => [name, { ...TYPES[type][0], nullable: !isRequired }])
  const sqlOf = (view) => {
    const named = shownBy(release, view).map(({ name, as }) => `${name} AS ${as}`)
    const list = view.isStar || view.above ? ['*'] : ['id', ...named]
    const stamp = view.kind === 'materialized' ? [`txid_current() AS ${view.name}_filled`] : []
    return `SELECT ${[...stamp, ...list].join(', ')} FROM ${view.above ?? view.table}`
  }
  const key = { id: { type: 'int', primary: true } }
  return {
    tables: Object.fromEntries(
      ['ticket', 'agent'].map((table) => [table, { ...key, ...Object.fromEntries(columnsOf(table)) }]),
    ),
    views: Object.fromEntries(
      release.views.map((view) => [view.name, { ...KINDS[view.kind], sql: sqlOf(view) }]),
    ),
  }
}

/** SQL that gives every column a value in each of three rows. */
export function fillSql({ columns }, round) {
  return ['ticket', 'agent'].map((table) => {
    const own = columns.filter((column) => column.table === table)
    const values = own.map(({ type, id }) => TYPES[type][1](round * 100 + id))
    return `DELETE FROM ${table}; INSERT INTO ${table} (${['id', ...own.map(({ name }) => name)]})
      SELECT ${['id', ...values]} FROM generate_series(1, 3) id`
  })
}

/** Someone's own view on one column of a table or of a declared view. Nothing if that has no columns. */
export function handMadeView(release, { source, column, materialized }, name) {
  const view = pick([undefined, ...release.views], source)
  const shown = pick(view ? shownBy(release, view) : release.columns, column)
  if (!shown) return undefined
  const stamp = materialized ? `, txid_current() AS ${name}_filled` : ''
  const query = `SELECT id, ${shown.as ?? shown.name} AS value${stamp} FROM ${view?.name ?? shown.table}`
  const kind = materialized ? 'MATERIALIZED VIEW' : 'VIEW'
  return {
    name,
    materialized,
    shows: shown.id,
    create: `CREATE ${kind} ${name} AS ${query}`,
    drop: `DROP ${kind} ${name}`,
  }
}
