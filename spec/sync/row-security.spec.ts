import { expect } from 'chai'
import fs from 'node:fs'
import path from 'node:path'
import { transpile } from 'typescript'
import { PgMaterializedView, PgView } from 'pgviews-typeorm'
import { serverVersion } from '../support/catalog'
import { failure } from '../support/failure'
import { ROOT } from '../support/project'
import { handle, itemDatabase, matview, recordingLogger, view } from '../support/views'

describe('a view on a table with row-level security', () => {
  let db, owner, reader, grants
  const ALL = 'SELECT id FROM item'

  /** The lines about row-level security that a plan gives. The sync after it must give the same. */
  async function warnings(entities, role = owner) {
    const logger = recordingLogger()
    const views = await handle(db, entities, { logger, url: db.urlFor(role) })
    const lines = () => logger.messages.splice(0).filter((line) => line.includes('row-level security'))
    const planned = await views.plan().then(lines)
    expect(await views.sync().then(lines)).to.deep.equal(planned)
    return planned
  }
  const subjects = (lines) => lines.map((line) => /pgviews-typeorm: (\w+)/.exec(line)[1])

  /** The views in which the reader finds more than the one row that its policy allows. */
  async function leaking() {
    const [client, found] = [await db.connect(reader), []]
    await client.query("SET app.item = '1'")
    for (const name of await db.column('SELECT name FROM pgviews_metadata ORDER BY 1')) {
      const { rowCount = 0 } = await client.query(`TABLE ${name}`).catch(() => ({}))
      if (rowCount > 1) found.push(name)
    }
    return found
  }

  beforeEach(async () => {
    db = await itemDatabase()
    ;[owner, reader] = [await db.createRole(), await db.createRole()]
    grants = { [reader]: ['SELECT'] }
    await db.rows(`GRANT ALL ON SCHEMA public TO ${owner}; ALTER TABLE item OWNER TO ${owner};
      GRANT SELECT ON item TO ${reader}; ALTER TABLE item ENABLE ROW LEVEL SECURITY;
      CREATE POLICY own ON item USING (id::text = current_setting('app.item', true))`)
  })

  it('is warned of exactly where another role sees past the policies', async () => {
    await db.rows(
      `SET ROLE ${owner}; CREATE VIEW by_hand AS ${ALL}; GRANT SELECT ON by_hand TO ${reader}; RESET ROLE`,
    )
    const invoking = [
      view('invoked', ALL, { grants, securityInvoker: true }),
      view('invoked_on_hand_made', 'TABLE by_hand', { grants, securityInvoker: true }),
      view('on_invoked', 'TABLE invoked', { grants }),
      matview('kept_invoked', 'TABLE invoked', { grants }),
    ]
    const lines = await warnings([
      view('direct', ALL, { grants }),
      view('public_too', ALL, { grants: { PUBLIC: ['ALL'] } }),
      view('unshared', ALL),
      view('above', 'TABLE unshared', { grants }),
      view('on_hand_made', 'TABLE by_hand', { grants }),
      matview('kept', ALL, { grants }),
      view('elsewhere', 'SELECT 1', { grants }),
      ...((await serverVersion(db)) >= 15 ? invoking : []),
    ])
    expect(subjects(lines).sort())
      .to.deep.equal(await leaking())
      .and.include.members(['direct', 'above', 'kept'])
    expect(lines.find((line) => line.includes('direct')))
      .to.include(reader)
      .and.include('securityInvoker: true')
  })

  it('keeps tenants apart, with no warning, by the recipe in the manual', async function () {
    if ((await serverVersion(db)) < 15) this.skip()
    const page = fs.readFileSync(path.join(ROOT, 'docs/recipes.md'), 'utf8')
    const recipe = page
      .slice(page.indexOf('## How do I keep tenants apart'))
      .replace(/\bapp(?=[:;])/g, reader)
    const [sql, classes] = ['sql', 'ts'].map(
      (kind) => new RegExp(`\`\`\`${kind}(.*?)\`\`\``, 's').exec(recipe)[1],
    )
    const declared = {}
    const code = transpile(classes, { module: 'commonjs', target: 'es2022', experimentalDecorators: true })
    new Function('exports', 'PgView', 'PgMaterializedView', code)(declared, PgView, PgMaterializedView)
    await db.rows(
      `SET ROLE ${owner}; ${sql} INSERT INTO ticket VALUES (1, 7, false), (2, 7, true), (3, 8, false); RESET ROLE`,
    )
    expect(await warnings(Object.values(declared))).to.deep.equal([])

    const client = await db.connect(reader)
    await client.query("BEGIN; SELECT set_config('app.tenant', '7', true)")
    expect((await client.query('SELECT * FROM open_ticket, volume')).rows).to.deep.equal([
      { id: 1, tickets: '2' },
    ])
    expect((await failure(client.query('TABLE all_volumes'))).code).to.equal('42501')
  })

  it('is warned of for a grant by hand or by default', async () => {
    await warnings([view('granted', ALL)])
    await db.rows(`GRANT SELECT (id) ON granted TO ${reader};
      ALTER DEFAULT PRIVILEGES FOR ROLE ${owner} GRANT SELECT ON TABLES TO ${reader}`)
    const lines = await warnings([
      view('granted', ALL),
      view('fresh', ALL),
      view('shut', ALL, { grants: { [reader]: [] } }),
    ])
    expect(subjects(lines).sort())
      .to.deep.equal(await leaking())
      .and.deep.equal(['fresh', 'granted'])
  })

  it('is not warned of where that is meant, or the reader may see all', async () => {
    const meant = { grants, securityInvoker: false }
    expect(await warnings([view('meant', ALL, meant), matview('kept', ALL, meant)])).to.deep.equal([])
    await db.rows(`CREATE POLICY everything ON item TO ${reader} USING (true)`)
    expect(await warnings([view('open', ALL, { grants })])).to.deep.equal([])
  })

  it('is not warned of where the same policies hold for its owner', async () => {
    await db.rows('ALTER TABLE item FORCE ROW LEVEL SECURITY')
    expect([await warnings([view('forced', ALL, { grants })]), await leaking()]).to.deep.equal([[], []])
  })

  it('is warned of if it is materialized and the policies limit its owner, until the cure', async () => {
    await db.rows('ALTER TABLE item FORCE ROW LEVEL SECURITY')
    const [line, other] = await warnings([matview('kept', ALL)])
    expect([await db.column('TABLE kept'), other]).to.deep.equal([[], undefined])
    expect(line).to.include('kept').and.include(`Give ${owner} a policy with USING (true)`)

    await db.rows(`CREATE POLICY fill ON item TO ${owner} USING (true)`)
    expect(await warnings([matview('cured', ALL)])).to.deep.equal([])
    expect(await db.column('TABLE cured')).to.deep.equal([1, 2, 3])
  })
})
