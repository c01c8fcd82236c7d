import type { DataSource } from 'typeorm'

const PREFIX = 'pgviews-typeorm: '

/** Shown when schema changes are logged, as they are under TypeORM's command line. */
export function inform({ logger }: DataSource, message: string): void {
  logger.logSchemaBuild(PREFIX + message)
}

/** Logs a warning. TypeORM's own loggers hide those by default, so there it goes out as a migration message. */
export function warn({ logger, options }: DataSource, message: string): void {
  const { logging } = options
  const shown =
    typeof options.logger === 'object' ||
    logging === 'all' ||
    (Array.isArray(logging) && logging.includes('warn'))
  if (shown) logger.log('warn', PREFIX + message)
  else logger.logMigration(PREFIX + message)
}

/** For work that nobody awaits. An error of the logger would end the process there. */
export function warnInBackground(dataSource: DataSource, message: string): void {
  try {
    warn(dataSource, message)
  } catch {
    // There is nowhere left to report it.
  }
}
