import { expect } from 'chai'
import { oid } from '../support/catalog'
import { failure, refusal } from '../support/failure'
import { migrate, RETYPE, steps } from '../support/migrating'
import { deploy, handle, itemDatabase, matview, recordingLogger, view } from '../support/views'

/** What a role holds itself, with `*` for a grant option. */
const held = (db, name, role) =>
  db.column(
    `SELECT concat(privilege_type, '(' || attname || ')', CASE WHEN is_grantable THEN '*' END) FROM (
       SELECT relacl, NULL FROM pg_class WHERE oid = $1::regclass UNION ALL SELECT attacl, attname FROM pg_attribute WHERE attrelid = $1::regclass
     ) acls(acl, attname), aclexplode(acl) WHERE grantee = coalesce((SELECT oid FROM pg_roles WHERE rolname = $2), 0) ORDER BY 1`,
    [name, role],
  )

describe('declared grants', () => {
  for (const declare of [view, matview]) {
    const declared = (grants, sql = 'TABLE item') => [declare('shown', sql, { grants })]

    it(`give each listed role exactly its privileges on a ${declare.name}, without a rebuild`, async () => {
      const db = await itemDatabase()
      const [listed, other] = [await db.createRole(), await db.createRole()]
      await db.rows(`ALTER DEFAULT PRIVILEGES GRANT DELETE ON TABLES TO ${listed}, ${other}`)
      const state = async () => [
        await held(db, 'shown', listed),
        await held(db, 'shown', 'PUBLIC'),
        await held(db, 'shown', other),
      ]
      await deploy(db, declared({ [listed]: ['SELECT', 'update'] }))
      const before = await oid(db, 'shown')
      expect(await state()).to.deep.equal([['SELECT', 'UPDATE'], [], ['DELETE']])
      expect(await deploy(db, declared({ [listed]: ['SELECT'], PUBLIC: ['SELECT'] }))).to.deep.equal({
        shown: 'UPDATED',
      })
      expect(await state()).to.deep.equal([['SELECT'], ['SELECT'], ['DELETE']])
      await deploy(db, declared({ [listed]: [] }))
      expect([await state(), await oid(db, 'shown')]).to.deep.equal([[[], ['SELECT'], ['DELETE']], before])

      await deploy(db, declared({ [listed]: ['INSERT'], PUBLIC: [] }, 'SELECT id FROM item'), { force: true })
      expect(await state()).to.deep.equal([['INSERT'], [], ['DELETE']])
    })
  }

  it('undo each change by hand, which plan reports with the SQL that sync runs', async () => {
    const db = await itemDatabase()
    const [listed, other] = [await db.createRole(), await db.createRole()]
    const views = await handle(db, [view('shown', 'TABLE item', { grants: { [listed]: ['SELECT'] } })])
    await views.sync()
    await db.rows(`GRANT DELETE ON shown TO ${other} WITH GRANT OPTION`)
    for (const sql of [
      `REVOKE SELECT ON shown FROM ${listed}`,
      `GRANT UPDATE (name) ON shown TO ${listed}`,
      `GRANT SELECT ON shown TO ${listed} WITH GRANT OPTION`,
      `SET ROLE ${other}; GRANT DELETE ON shown TO ${listed}; RESET ROLE`,
    ]) {
      expect((await views.sync())[0].status).to.equal('EXISTS')
      await db.rows(sql)
      const planned = await views.plan()
      expect([planned[0].status, await views.sync()], sql).to.deep.equal(['UPDATED', planned])
      expect([await held(db, 'shown', listed), await held(db, 'shown', other)], sql).to.deep.equal([
        ['SELECT'],
        ['DELETE*'],
      ])
    }
  })

  it('cost an unchanged sync no DDL, and leave the owner its privileges', async () => {
    const db = await itemDatabase()
    const role = await db.createRole()
    const entities = [
      matview('shown', 'TABLE item', {
        grants: { [role]: ['ALL'], [await db.value('SELECT current_user')]: [] },
      }),
    ]
    await deploy(db, entities)
    await db.rows('CREATE MATERIALIZED VIEW oracle AS TABLE item')
    await db.rows(`GRANT ALL ON oracle TO ${role}`)
    const acls = await db.column("SELECT relacl::text FROM pg_class WHERE relname IN ('shown', 'oracle')")
    const readOnly = { extra: { options: '-c default_transaction_read_only=on' }, logger: recordingLogger() }
    expect([await deploy(db, entities, {}, readOnly), acls[0]]).to.deep.equal([{ shown: 'EXISTS' }, acls[1]])
  })

  it('are refused where a role that is not listed would lose what a listed one passed on', async () => {
    const db = await itemDatabase('CREATE VIEW shown AS TABLE item')
    const [listed, other] = [await db.createRole(), await db.createRole()]
    await db.rows(
      `GRANT SELECT ON shown TO ${listed} WITH GRANT OPTION; SET ROLE ${listed}; GRANT SELECT ON shown TO ${other}; RESET ROLE`,
    )
    const withGrants = (...roles) =>
      deploy(db, [
        view('shown', 'TABLE item', { grants: Object.fromEntries(roles.map((role) => [role, ['SELECT']])) }),
      ])
    expect((await refusal(db, () => withGrants(listed), 'WOULD_LOSE_OBJECT')).message).to.contain(other)
    await withGrants(listed, other)
    expect([await held(db, 'shown', listed), await held(db, 'shown', other)]).to.deep.equal([
      ['SELECT'],
      ['SELECT'],
    ])
  })

  it('follow the migration that creates their role', async () => {
    const db = await itemDatabase()
    const role = await db.createRole()
    await deploy(db, [matview('shown', 'TABLE item')])
    await db.rows(`DROP ROLE ${role}`)
    await migrate(
      db,
      [matview('shown', 'TABLE item', { grants: { [role]: ['SELECT'] } })],
      steps(RETYPE, 'TABLE shown', `CREATE ROLE ${role}`),
    )
    expect(await held(db, 'shown', role)).to.deep.equal(['SELECT'])
  })

  it('are refused for a role that does not own the view', async () => {
    const db = await itemDatabase(
      'CREATE VIEW shown AS TABLE item; GRANT ALL ON SCHEMA public TO PUBLIC; GRANT SELECT ON item, shown TO PUBLIC',
    )
    const options = { url: db.urlFor(await db.createRole()) }
    await refusal(
      db,
      () => deploy(db, [view('shown', 'TABLE item', { grants: { PUBLIC: [] } })], {}, options),
      'PERMISSION_DENIED',
    )
  })

  for (const [grants, message, sql] of [
    [{ 'no"such': [] }, /role "no"such", which does not exist/, 'TABLE item'],
    [{ PUBLIC: ['SELCT'] }, /Did you mean "SELECT"/, 'TABLE item'],
    [{ PUBLIC: ['SELECT ON item TO PUBLIC; --'] }, /no such privilege/, 'TABLE item'],
    [{ PUBLIC: 'SELECT' }, /Make it an object such as/, 'TABLE item'],
    [['PUBLIC'], /Make it an object such as/, 'TABLE item'],
    [{ PUBLIC: ['SELECT'] }, /for views that a sync creates/, undefined],
  ]) {
    it(`are refused as ${JSON.stringify(grants)}${sql ? '' : ' on a view without sql'}`, async () => {
      const db = await itemDatabase()
      expect(
        (await failure(deploy(db, [view('shown', sql, { grants })]), 'INVALID_DECLARATION')).message,
      ).to.match(message)
      expect(await db.value("SELECT to_regclass('shown')")).to.equal(null)
    })
  }

  it('are refused by plan too, where a grantor that this role cannot act for would have to revoke', async () => {
    const db = await itemDatabase('GRANT ALL ON SCHEMA public TO PUBLIC')
    const [owner, grantor, listed] = [await db.createRole(), await db.createRole(), await db.createRole()]
    await db.rows(`SET ROLE ${owner}; CREATE VIEW shown AS SELECT 1 AS id; GRANT SELECT ON shown TO ${grantor} WITH GRANT OPTION;
      SET ROLE ${grantor}; GRANT SELECT ON shown TO ${listed}; RESET ROLE`)
    const withGrants = (grants) =>
      handle(db, [view('shown', 'SELECT 1 AS id', { grants })], { url: db.urlFor(owner) })
    expect(
      (await failure((await withGrants({ [listed]: [] })).plan(), 'PERMISSION_DENIED')).message,
    ).to.contain(`List ${grantor} in grants`)
    await (await withGrants({ [listed]: [], [grantor]: ['SELECT'] })).sync()
    expect([await held(db, 'shown', listed), await held(db, 'shown', grantor)]).to.deep.equal([
      [],
      ['SELECT'],
    ])
  })
})
