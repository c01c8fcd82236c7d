// A migration with one INSERT of 50 MB, in a process of its own: node insert-run.cjs URL guarded|stock. Prints its peak in MB.
require('reflect-metadata')
const { DataSource } = require('typeorm')

const [url, contestant] = process.argv.slice(2)
const subscribers = contestant === 'guarded' ? [require('pgviews-typeorm').PgViewsSubscriber] : []

class Seed1700000000000 {
  /** @param {import('typeorm').QueryRunner} runner */
  async up(runner) {
    const row = `(1, 'a note; of ${'x'.repeat(81)}'), `
    await runner.query(`INSERT INTO seed VALUES ${row.repeat(50_000_000 / row.length)}(2, 'last');`)
  }
}

async function main() {
  /** @type {import('typeorm').DataSourceOptions} */
  const options = { type: 'postgres', url, subscribers, migrations: [Seed1700000000000] }
  const dataSource = await new DataSource(options).initialize()
  await dataSource.runMigrations()
  await dataSource.destroy()
  console.log(process.resourceUsage().maxRSS / 1024)
}

main()
