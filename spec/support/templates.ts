import { cleanUp, copyDatabase, createDatabase, onServer, uniqueName } from './database'

/**
 * For a suite whose tests all begin with the same views. `setUp` runs once and gives a database, and the function that
 * is returned gives a test its own copy of that.
 */
export function copiesOf(setUp) {
  const template = uniqueName('template')
  before(async () => {
    const { name } = await setUp()
    await onServer(`SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datname = '${name}'`)
    await copyDatabase(name, template)
    await cleanUp()
  })
  after(() => onServer(`DROP DATABASE IF EXISTS ${template}`))
  return () => createDatabase('', template)
}
