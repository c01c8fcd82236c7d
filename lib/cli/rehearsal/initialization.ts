// `initialize()` may change the database before a rehearsal has its transaction. A data source's file may call it, and
// go on to send SQL.
import type { Client } from 'pg'
import { DataSource, type DataSourceOptions, type QueryRunner } from 'typeorm'
import { refuseConnections } from '../../typeorm/cli-support'
import { wrap } from '../../typeorm/wrap'

type Options = Partial<Extract<DataSourceOptions, { type: 'postgres' }>>

const held = new WeakMap<DataSource, { readonly runner: QueryRunner; readonly installExtensions?: boolean }>()

function usedByItsFile(): Error {
  return new Error('The file uses its data source while it loads, which a rehearsal could not roll back')
}

/** Opens a data source as `migration:run` does, but with no extension installed, and no connection but `heldRunner`'s. */
export async function openHeldBack(open: () => Promise<DataSource>): Promise<DataSource> {
  let isLoading = true
  wrap(DataSource.prototype, 'initialize', async (dataSource, proceed) => {
    if (!isLoading || dataSource.options.type !== 'postgres') return proceed()
    const { installExtensions } = dataSource.options
    const off = { synchronize: false, migrationsRun: false, dropSchema: false, installExtensions: false }
    dataSource.setOptions({ ...off, subscribers: [] })
    await proceed()
    const runner = dataSource.createQueryRunner('master')
    await runner.connect()
    refuseConnections(dataSource, usedByItsFile)
    held.set(dataSource, { runner, installExtensions })
    return dataSource
  })
  return open().finally(() => (isLoading = false))
}

export function heldRunner(dataSource: DataSource): QueryRunner {
  return held.get(dataSource)!.runner
}

/** Has TypeORM install the extensions that were held back, on this connection. */
export async function installExtensions(dataSource: DataSource, client: Client): Promise<void> {
  const options: Options = { installExtensions: held.get(dataSource)!.installExtensions }
  const obtainMasterConnection = async (): Promise<unknown> => [client, () => {}]
  const driver: DataSource['driver'] = Object.create(dataSource.setOptions(options).driver)
  await Object.assign(driver, { obtainMasterConnection }).afterConnect()
}
