import { expect } from 'chai'
import { configFile, createProject } from '../support/project'
import { itemDatabase } from '../support/views'

describe('graph with names', () => {
  let db, project
  const VIEWS = {
    Named: { sql: 'SELECT id, name FROM item' },
    Priced: { sql: 'SELECT id, price FROM item', materialized: true, incremental: { key: ['id'] } },
    Both: { name: 'joined', sql: 'SELECT * FROM named JOIN priced USING (id)' },
  }
  const graph = async (...names) => {
    const { code, stdout, output } = await project.cli('graph', '--json', ...names)
    expect(code, output).to.equal(0)
    return JSON.parse(stdout).map(({ name, column, handMade }) =>
      [name, column, handMade && '(hand-made)'].filter(Boolean).join(' '),
    )
  }

  beforeEach(async () => {
    db = await itemDatabase()
    project = createProject({ 'ormconfig.js': configFile(db.url, VIEWS) })
    await project.cli('sync')
    await db.rows(`CREATE MATERIALIZED VIEW report AS SELECT id FROM named;
      CREATE VIEW dear AS SELECT id FROM item WHERE price > 10`)
  })

  it('draws the views that read a column, and all above them', async () => {
    expect((await project.cli('graph', 'item.name')).stdout.split('\n')).to.deep.equal([
      'flowchart LR',
      '  n1["public.item.name"]',
      '  n2("public.named")',
      '  n3("public.joined")',
      '  n4[("public.report (hand-made)")]',
      '  n1 --> n2',
      '  n2 --> n3',
      '  n2 --> n4',
      '',
    ])
    expect(await graph('public.item.price')).to.have.members([
      'item price',
      'priced',
      'joined',
      'dear (hand-made)',
    ])
  })

  it('takes tables, views, classes and several names', async () => {
    expect(await graph('item')).to.have.length(6)
    expect(await graph('Named')).to.have.members(['named', 'joined', 'report (hand-made)'])
    expect(await graph('named.name', 'dear')).to.have.members(['named name', 'joined', 'dear (hand-made)'])
  })

  it('counts a view on a partition for its parent, and one that is not there yet', async () => {
    await db.rows(`CREATE TABLE sale (day date, total int) PARTITION BY RANGE (day);
      CREATE TABLE sale_rest PARTITION OF sale DEFAULT; CREATE VIEW rest AS SELECT total FROM sale_rest`)
    project.write({ 'ormconfig.js': configFile(db.url, { Fresh: { sql: 'SELECT total FROM sale' } }) })
    expect(await graph('sale.total')).to.have.members(['sale total', 'rest (hand-made)', 'fresh'])
  })

  it('offers the nearest name, or asks for the schema', async () => {
    await db.rows('CREATE SCHEMA a CREATE TABLE twice (); CREATE SCHEMA b CREATE TABLE twice ()')
    for (const [name, advice] of Object.entries({
      'item.prize': '"item.price"',
      itme: '"item"',
      twice: 'Add the schema',
    })) {
      const { code, stdout, stderr } = await project.cli('graph', name)
      expect([code, stdout]).to.deep.equal([1, ''])
      expect(stderr)
        .to.match(/^UNKNOWN_VIEW/)
        .and.include(advice)
    }
  })
})
