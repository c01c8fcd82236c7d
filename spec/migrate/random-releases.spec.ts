import { expect } from 'chai'
import fc from 'fast-check'
import path from 'node:path'
import { pgViews } from 'pgviews-typeorm'
import { catalogState, debris, oid } from '../support/catalog'
import { createDatabase } from '../support/database'
import { createProject } from '../support/project'
import { dataSourceOf } from '../support/release-source.cjs'
import {
  applicationDraw,
  declarationsOf,
  fillSql,
  firstRelease,
  handMadeView,
  nextRelease,
  releaseDraw,
  shownBy,
} from '../support/releases'

const RELEASES = Number(process.env.PGVIEWS_RELEASE_RUNS ?? 4)
const SEED = Number(process.env.PGVIEWS_RELEASE_SEED ?? 1)
const PER_APPLICATION = Math.min(RELEASES, 10)

const SOURCE = JSON.stringify(path.join(__dirname, '../support/release-source.cjs'))

/** One database in production, and the release that runs on it. */
class Production {
  migrations = []
  handMade = []
  project = createProject({
    'ormconfig.js': `module.exports = require(${SOURCE}).dataSourceOf(require('./release.json'))`,
  })

  constructor(
    public db,
    public release,
  ) {}

  describe = (release, migrations) => ({ url: this.db.url, migrations, ...declarationsOf(release) })

  async using(release, work) {
    const dataSource = await dataSourceOf(this.describe(release, this.migrations)).initialize()
    return work(dataSource).finally(() => dataSource.destroy())
  }

  /** Has TypeORM's schema builder write the migration, as `migration:generate` does, and gives all migrations. */
  async prepare(release) {
    const { upQueries } = await this.using(release, (source) => source.driver.createSchemaBuilder().log())
    const migrations = [...this.migrations, upQueries]
    this.project.write({ 'release.json': this.describe(release, migrations) })
    return migrations
  }

  async deploy(transaction) {
    const run = await this.project.run('typeorm', 'migration:run', '-d', 'ormconfig.js', '-t', transaction)
    return run.code === 0 ? this.project.cli('sync') : run
  }

  /** Fills every column, refreshes the views, and replaces the hand-made ones. */
  async use(draws, round) {
    const { db, release } = this
    await db.rows([...this.handMade.map(({ drop }) => drop), ...fillSql(release, round)].join(';'))
    await this.using(release, (source) => pgViews(source).refresh())
    this.handMade = draws.flatMap((draw, position) => handMadeView(release, draw, `own${position}`) ?? [])
    await db.rows(this.handMade.map(({ create }) => create).join(';'))
  }

  values = (relation, column) => this.db.column(`SELECT ${column}::text FROM ${relation} ORDER BY id`)

  /** The values that each view shows, by the view's name and the `id` of the table's column. */
  async shown() {
    const { release, handMade } = this
    const places = [
      ...release.views.flatMap((view) => shownBy(release, view).map(({ id, as }) => [view.name, id, as])),
      ...handMade.map(({ name, shows }) => [name, shows, 'value']),
    ]
    const shown = []
    for (const [view, id, column] of places) shown.push({ view, id, values: await this.values(view, column) })
    return shown
  }

  /** For each materialized view, something that changes whenever it is built. */
  async builds() {
    const { db, release, handMade } = this
    const builds = {}
    for (const { name, kind, materialized } of [...release.views, ...handMade]) {
      if (kind === 'incremental') builds[name] = await oid(db, name)
      else if (kind === 'materialized' || materialized)
        builds[name] = await db.value(`SELECT ${name}_filled FROM ${name}`)
    }
    return builds
  }

  everything = async () => [
    await catalogState(this.db),
    await this.db.rows('TABLE ticket'),
    await this.db.rows('TABLE agent'),
    await this.db.rows('TABLE migrations'),
  ]
}

/** The reasons for a change that the migration's own account has to name, or that is no build. */
const NOT_BUILT_BY_SYNC = /^it is built after the commit|^its triggers are made anew/

const bare = (names) => [...new Set(names.map((name) => name.replace('public.', '')))].sort()

/** Checks a rehearsal's account against which views were built, and in which transactions. */
async function checkBuilds(production, { migrations: [migration], views }, before) {
  const after = await production.builds()
  const built = Object.keys(after).filter((name) => after[name] !== before[name])
  const bySync = views
    .filter(({ name, hasChanged, reason }) => hasChanged && name in after && !NOT_BUILT_BY_SYNC.test(reason))
    .map(({ name }) => name)
  const named = [...migration.builtAfterCommit, ...migration.filledWhileLocked, ...bySync]
  const byHand = views.flatMap(({ sql }) => sql.join().match(/own\d/g) ?? []).filter((name) => name in after)
  expect(bare([...named, ...byHand]), 'the views that were built').to.deep.equal(bare(built))

  const commit = await production.db.value('SELECT transaction FROM migrations ORDER BY id DESC LIMIT 1')
  const underLocks = built.filter((name) => after[name] === commit)
  expect(bare(migration.filledWhileLocked), 'filled under locks').to.include.members(underLocks)
  const rebuilt = [
    ...bySync,
    ...byHand,
    ...production.release.views.filter(({ kind }) => kind === 'incremental').map(({ name }) => name),
  ]
  expect([...underLocks, ...rebuilt]).to.include.members(bare(migration.filledWhileLocked))
  return built.length
}

/** Rehearses and deploys one release, and gives how it went. */
async function release(production, { changes, transaction }) {
  const next = nextRelease(production.release, changes)
  const migrations = await production.prepare(next)
  const [everything, shown, builds] = [
    await production.everything(),
    await production.shown(),
    await production.builds(),
  ]

  const rehearsal = await production.project.cli('rehearse', '--json', '-t', transaction)
  const report = JSON.parse(rehearsal.stdout)
  expect(await production.everything(), 'after the rehearsal').to.deep.equal(everything)
  const deploy = await production.deploy(transaction)
  const story = `${migrations
    .at(-1)
    .map(({ query }) => query)
    .join('\n')}\n${rehearsal.output}\n${deploy.output.slice(-3000)}`
  if (report.verdict === 'unknown') expect(report.error.message).to.include('cannot tell')
  else expect(rehearsal.code, story).to.equal(deploy.code)

  if (deploy.code !== 0) {
    expect(await production.everything(), story).to.deep.equal(everything)
    if (report.verdict === 'refused') expect(deploy.output).to.include(report.error.message)
    return `refused with ${report.error?.code ?? "PostgreSQL's error"}`
  }
  Object.assign(production, { release: next, migrations })
  for (const { view, id, values } of await production.shown()) {
    const before = shown.find((one) => one.id === id)
    if (before) expect(values, `column ${id} in ${view}\n${story}`).to.deep.equal(before.values)
  }
  expect(await debris(production.db)).to.deep.equal([])
  if (report.verdict === 'unknown') return 'passed, though the rehearsal could not tell'
  const built = await checkBuilds(production, report, builds).catch((error) => {
    throw Object.assign(error, { message: `${error.message}\n${story}` })
  })
  return built > 0 ? 'passed with builds' : 'passed'
}

describe('random releases, with generated migrations', function () {
  this.timeout(600_000)
  const outcomes = {}
  after(() => process.env.PGVIEWS_RELEASE_RUNS && console.log(outcomes))

  for (let seed = SEED; seed < SEED + RELEASES / PER_APPLICATION; seed++) {
    it(`keep what views show or change nothing, as their rehearsals say, with seed ${seed}`, async () => {
      const [application] = fc.sample(applicationDraw, { seed, numRuns: 1 })
      const db = await createDatabase(
        'CREATE TABLE migrations (id serial, timestamp bigint, name text, transaction bigint DEFAULT txid_current())',
      )
      const production = new Production(db, firstRelease(application))
      production.migrations = await production.prepare(production.release)
      const first = await production.deploy('all')
      expect(first.code, first.output).to.equal(0)

      for (const [round, draw] of fc.sample(releaseDraw, { seed, numRuns: PER_APPLICATION }).entries()) {
        await production.use(draw.handMade, round)
        const outcome = await release(production, draw)
        outcomes[outcome] = (outcomes[outcome] ?? 0) + 1
      }
    })
  }
})
