import type { ClientConfig, Pool } from 'pg'
import type { DataSource } from 'typeorm'
import { CommandUtils } from 'typeorm/commands/CommandUtils'

/** Loads a file as TypeORM's own command line does, so that every form of export works in both. */
export function loadDataSource(file: string): Promise<DataSource> {
  return CommandUtils.loadDataSource(file)
}

function poolsOf({ driver }: DataSource): { master: Pool; slaves: Pool[] } {
  return driver as unknown as { master: Pool; slaves: Pool[] }
}

/** How an initialized data source connects to its primary. */
export function primaryConnection(dataSource: DataSource): ClientConfig {
  return poolsOf(dataSource).master.options
}

/** From now on, each request for a connection of the data source fails with the error that `refusal` gives. */
export function refuseConnections(dataSource: DataSource, refusal: () => Error): void {
  const { master, slaves } = poolsOf(dataSource)
  const connect = (callback?: (error: Error) => void): unknown =>
    callback ? callback(refusal()) : Promise.reject(refusal())
  for (const pool of [master, ...slaves]) pool.connect = connect as Pool['connect']
}
