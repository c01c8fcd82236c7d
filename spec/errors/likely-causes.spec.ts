import { expect } from 'chai'
import { failure, refusal } from '../support/failure'
import { deploy, handle, itemDatabase, matview, migration, migrator, view } from '../support/views'

const ORPHAN = /public\.gone is an orphan.*prune/

describe('an error names its likely cause', () => {
  for (const [cause, sql, expected, columns] of [
    ['a pasted CREATE VIEW', 'CREATE VIEW nums AS SELECT 1;', /Keep only the query that follows AS/],
    [
      'a pasted script',
      '-- v2\nDROP VIEW nums;\ncreate or replace materialized view nums as SELECT 1',
      /follows AS/,
    ],
    [
      "a recursive view's bare body",
      'SELECT 1 AS n UNION ALL SELECT n + 1 FROM nums',
      /Write WITH RECURSIVE nums/,
    ],
    ['a trailing WITH NO DATA', 'SELECT 1\nWITH NO DATA; -- later', /the option withData/],
    ['a trailing CHECK OPTION', 'TABLE item with local check option', /the option checkOption/],
    [
      'a name that a later version reserves',
      "SELECT json_value('a', 'b', 1), json('{}')",
      /write "json_value" with/,
    ],
    ['a Buffer from a function', () => Buffer.from('SELECT 1'), /readFileSync\(path, 'utf8'\)/],
    [
      'a fault in a long line, of which it quotes little',
      `SELECT ${'1, '.repeat(1500)}nope, ${'1, '.repeat(90)}1`,
      /^(?=[^]*nope)[^]{1,900}$/,
    ],
    ['a long string that never ends', `SELECT '${'x'.repeat(9000)}`, /^(?=[^]*unterminated)[^]{1,900}$/],
    ['UTF-16 with its mark', Buffer.from('\ufeffSELECT 1', 'utf16le').toString(), /UTF-16/],
    ['big-endian UTF-16', Buffer.from('SELECT 1', 'utf16le').swap16().toString(), /UTF-16/],
    ['a no-break space that the parser refuses', 'SELECT\u00a01', /Line 1 has a no-break space \(U\+00A0\)/],
    ['one that the server refuses', 'SELECT id\nFROM item\u202f', /Line 2 has a no-break space \(U\+202F\)/],
    ['one that renames a column', 'SELECT 1 AS id\u00a0', /no-break space/, ['id']],
    [
      'no space that stands in a string or a comment',
      "SELECT '\u00a0', nope -- \u00a0",
      /^(?![^]*no-break)[^]*nope/,
    ],
  ]) {
    it(cause, async () => {
      const db = await itemDatabase()
      expect((await refusal(db, () => deploy(db, [view('nums', sql, { columns })]))).message).to.match(
        expected,
      )
    })
  }

  it('a Buffer in place of the query', async () => {
    const { message } = await failure(async () =>
      deploy(await itemDatabase(), [view('nums', Buffer.from('SELECT 1'))]),
    )
    expect(message).to.contain("readFileSync(path, 'utf8')")
  })

  for (const [where, sql] of [
    ['its view', 'CREATE INDEX top ON stored (id DESC)'],
    ['a table', 'CREATE INDEX top ON item (id DESC)'],
  ]) {
    it(`both definitions, where an index on ${where} has the name`, async () => {
      const db = await itemDatabase(`CREATE MATERIALIZED VIEW stored AS TABLE item; ${sql}`)
      const { message } = await failure(
        deploy(db, [matview('stored', 'TABLE item', { indexes: [{ name: 'top', on: 'id' }] })]),
        'NAME_TAKEN',
      )
      expect(message).to.match(
        /in the database: CREATE INDEX .*\(id DESC\)\n +declared: +CREATE INDEX .*\(id\)/,
      )
    })
  }

  it('an orphan, in a sync, a clear and a migration', async () => {
    const db = await itemDatabase()
    const base = (columns) => view('base', `SELECT ${columns} FROM item`)
    const indexes = [{ name: 'by_id', on: 'id' }]
    await deploy(db, [
      base('id, name'),
      matview('gone', 'SELECT base.*, price FROM base JOIN item USING (id)', { indexes }),
    ])
    for (const action of [
      () => deploy(db, [base('id')], { force: true }),
      () => deploy(db, [base('id, name'), matview('renamed', 'TABLE base', { indexes })]),
      async () => (await handle(db, [base('id, name')])).clear(),
      async () =>
        (await migrator(db, [base('id, name')], [migration('ALTER TABLE item DROP price')])).runMigrations(),
    ])
      expect((await failure(action)).message)
        .to.match(ORPHAN)
        .and.not.match(/pgviews_trial/)
  })

  it('the pending migrations, where a table or a column is missing, and only there', async () => {
    const db = await itemDatabase()
    const migrations = [migration('SELECT 1'), migration('CREATE TABLE person (id int)')]
    const [done, pending] = migrations.map((Migration) => new Migration().name)
    await (await migrator(db, [], migrations.slice(0, 1))).runMigrations()
    const messageFor = async (...entities) =>
      (await failure((await handle(db, entities, { migrations })).sync())).message
    const mistyped = view('mistyped', "SELECT 1 + 'one'")
    for (const entities of [
      [view('people', 'TABLE person')],
      [mistyped, view('mails', 'SELECT email FROM item')],
      [view('mapped', 'TABLE item', { columns: ['email'] })],
    ])
      expect(await messageFor(...entities))
        .to.contain(`migrations are pending: ${pending}.`)
        .and.not.contain(done)
    expect(await messageFor(mistyped)).to.not.contain('pending')
  })
})
