import type { MigrationInterface, QueryRunner } from 'typeorm'

/** Two views stand on this column. They step aside by themselves, and come back with their grants. */
export class TotalsWithCents1700000001000 implements MigrationInterface {
  async up(runner: QueryRunner): Promise<void> {
    await runner.query('ALTER TABLE orders ALTER COLUMN total TYPE numeric(12, 2)')
  }

  async down(runner: QueryRunner): Promise<void> {
    await runner.query('ALTER TABLE orders ALTER COLUMN total TYPE integer')
  }
}
