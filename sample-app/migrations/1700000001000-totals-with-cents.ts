import { MigrationInterface, QueryRunner } from 'typeorm'

export class TotalsWithCents1700000001000 implements MigrationInterface {
  name = 'TotalsWithCents1700000001000'

  public async up(queryRunner: QueryRunner): Promise<void> {
    await queryRunner.query(`ALTER TABLE "orders" ALTER COLUMN "total" TYPE numeric(12,2)`)
  }

  public async down(queryRunner: QueryRunner): Promise<void> {
    await queryRunner.query(`ALTER TABLE "orders" ALTER COLUMN "total" TYPE numeric(12,0)`)
  }
}
