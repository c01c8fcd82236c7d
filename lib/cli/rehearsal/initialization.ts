// `initialize()` may change the database before a rehearsal has its transaction, and a data source's file may call it.
import type { Client } from 'pg'
import { DataSource, type DataSourceOptions } from 'typeorm'
import { wrap } from '../../typeorm/wrap'

type Options = Partial<Extract<DataSourceOptions, { type: 'postgres' }>>

const installsExtensions = new WeakMap<DataSource, boolean | undefined>()

/** From now on, a data source in this process initializes as under `migration:run`, but installs no extension. */
export function holdBackInitialization(): void {
  wrap(DataSource.prototype, 'initialize', (dataSource, proceed) => {
    installsExtensions.set(dataSource, (dataSource.options as Options).installExtensions)
    const held = { synchronize: false, migrationsRun: false, dropSchema: false, installExtensions: false }
    dataSource.setOptions({ ...held, subscribers: [] })
    return proceed()
  })
}

/** Has TypeORM install the extensions that were held back, on this connection. */
export async function installExtensions(dataSource: DataSource, client: Client): Promise<void> {
  const options: Options = { installExtensions: installsExtensions.get(dataSource) }
  const obtainMasterConnection = async (): Promise<unknown> => [client, () => {}]
  const driver: DataSource['driver'] = Object.create(dataSource.setOptions(options).driver)
  await Object.assign(driver, { obtainMasterConnection }).afterConnect()
}
