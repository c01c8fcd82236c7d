// `initialize()` may change the database before a rehearsal has its transaction, and a data source's file may call it.
import type { Client } from 'pg'
import { DataSource, type DataSourceOptions } from 'typeorm'
import { wrap } from '../../typeorm/wrap'

type Options = Partial<Extract<DataSourceOptions, { type: 'postgres' }>>

const installsExtensions = new WeakMap<DataSource, boolean | undefined>()

/** Opens a data source as `migration:run` does, but lets it install no extension, and lets its file send no SQL. */
export async function openHeldBack(open: () => Promise<DataSource>): Promise<DataSource> {
  let isLoading = true
  wrap(DataSource.prototype, 'initialize', (dataSource, proceed) => {
    if (!isLoading) return proceed()
    installsExtensions.set(dataSource, (dataSource.options as Options).installExtensions)
    const held = { synchronize: false, migrationsRun: false, dropSchema: false, installExtensions: false }
    dataSource.setOptions({ ...held, subscribers: [] })
    return proceed()
  })
  wrap(DataSource.prototype, 'createQueryRunner', (dataSource, proceed, mode) => {
    if (!isLoading || !dataSource.isInitialized) return proceed(mode)
    throw new Error('The file uses its data source while it loads, which a rehearsal could not roll back')
  })
  return open().finally(() => (isLoading = false))
}

/** Has TypeORM install the extensions that were held back, on this connection. */
export async function installExtensions(dataSource: DataSource, client: Client): Promise<void> {
  const options: Options = { installExtensions: installsExtensions.get(dataSource) }
  const obtainMasterConnection = async (): Promise<unknown> => [client, () => {}]
  const driver: DataSource['driver'] = Object.create(dataSource.setOptions(options).driver)
  await Object.assign(driver, { obtainMasterConnection }).afterConnect()
}
