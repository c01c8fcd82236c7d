import type { ClientConfig, Pool } from 'pg'
import type { DataSource } from 'typeorm'
import { CommandUtils } from 'typeorm/commands/CommandUtils'

/** Loads a file as TypeORM's own command line does, so that every form of export works in both. */
export function loadDataSource(file: string): Promise<DataSource> {
  return CommandUtils.loadDataSource(file)
}

/** How an initialized data source connects to its primary. */
export function primaryConnection({ driver }: DataSource): ClientConfig {
  return (driver as unknown as { master: Pool }).master.options
}
